"""Agents' rows: how they are checked, agreed on among sites, stored and multiplied."""
