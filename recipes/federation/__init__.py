"""Federations on one machine: ``python -m recipes.federation``, or ``make federation``."""
