"""The problem that each agent solves by itself in a step, and the oracles that solve it."""

from torchdual.optim.local.problem import LocalProblem, Oracle, Trial

__all__ = ["LocalProblem", "Oracle", "Trial"]
