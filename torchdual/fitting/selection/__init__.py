"""The searches that choose what a ``ModelSpec`` leaves open: a penalty, or the variance of site effects."""
