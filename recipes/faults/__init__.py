"""What failing networks cost: ``python -m recipes.faults``."""
