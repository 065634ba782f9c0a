"""The built-in families. Each holds all that is special to one loss."""
