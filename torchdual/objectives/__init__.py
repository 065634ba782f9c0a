"""Local objectives as torch modules. One evaluation serves all agents of a process."""

from torchdual.objectives.base import Objective
from torchdual.objectives.classification import Logistic, SquaredHinge
from torchdual.objectives.custom import LinearModel
from torchdual.objectives.local_modules import LocalModules
from torchdual.objectives.loss import Loss
from torchdual.objectives.modules import ModuleObjective
from torchdual.objectives.regression import LeastSquares

__all__ = [
    "LeastSquares",
    "LinearModel",
    "LocalModules",
    "Logistic",
    "Loss",
    "ModuleObjective",
    "Objective",
    "SquaredHinge",
]
