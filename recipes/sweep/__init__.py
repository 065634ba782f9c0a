"""Awkward random problems against an independent solver: ``python -m recipes.sweep``, or ``make sweep``."""
