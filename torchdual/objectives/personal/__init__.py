"""Linear models in which each agent also has parameters of its own, which it does not send."""
