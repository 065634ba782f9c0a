"""Decentralized optimizers. Each sees the agents of its own process and a network, and nothing else."""

from torchdual.optim.admm import ADMM
from torchdual.optim.base import DecentralizedOptimizer
from torchdual.optim.default import DualFGM
from torchdual.optim.local.problem import Oracle
from torchdual.optim.mixing import Mixing
from torchdual.optim.newton import Newton

SOLVERS: dict[str, type[DualFGM | ADMM]] = {"fgm": DualFGM, "admm": ADMM}

__all__ = ["ADMM", "DecentralizedOptimizer", "DualFGM", "Mixing", "Newton", "Oracle"]
