"""What is found after a fit: standard errors, or the columns that keep it from having an optimum."""
