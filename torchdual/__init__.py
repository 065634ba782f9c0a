"""Train linear and logistic models over a network of agents who keep their own data.

Names load on first use, so that importing the package, and ``torchdual --help``, do not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "ConvergenceWarning": "errors",
    "InputError": "errors",
    "PeerError": "errors",
    "Graph": "graph",
    "Faults": "network",
    "join": "federation",
    "LeastSquares": "objectives",
    "LinearModel": "objectives",
    "LocalModules": "objectives",
    "Logistic": "objectives",
    "Loss": "objectives",
    "ModuleObjective": "objectives",
    "SquaredHinge": "objectives",
    "Objective": "objectives",
    "ADMM": "optim",
    "DualFGM": "optim",
    "Mixing": "optim",
    "Newton": "optim",
    "Oracle": "optim",
    "AccDNGD": "optim.baselines",
    "DIGing": "optim.baselines",
    "DualAscent": "optim.baselines",
    "EXTRA": "optim.baselines",
    "NIDS": "optim.baselines",
    "Record": "training",
    "Result": "training",
    "Status": "training",
    "fit": "training",
    "split": "data.splits",
    "read_sites": "data.site_data",
    "SiteData": "data.site_data",
    "Schema": "data.schema",
    "DataWarning": "data.schema",
    "score_sites": "estimators.scoring",
    "forest_plot": "estimators.forest",
    "gain_from_joining": "estimators.gain",
    "DualLogisticRegression": "estimators",
    "DualElasticNet": "estimators",
    "DualLasso": "estimators",
    "DualLinearSVC": "estimators",
    "DualRidge": "estimators",
    "DualCoxRegressor": "estimators",
    "DualElasticNetCV": "estimators",
    "DualGammaRegressor": "estimators",
    "DualLassoCV": "estimators",
    "DualLogisticRegressionCV": "estimators",
    "DualPoissonRegressor": "estimators",
    "DualRidgeCV": "estimators",
    "DualTweedieRegressor": "estimators",
    "load": "estimators",
    "save": "estimators",
}
_MODULES = ("paper",)
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from torchdual import paper as paper
    from torchdual.data.schema import DataWarning as DataWarning
    from torchdual.data.schema import Schema as Schema
    from torchdual.data.site_data import SiteData as SiteData
    from torchdual.data.site_data import read_sites as read_sites
    from torchdual.data.splits import split as split
    from torchdual.errors import *  # noqa: F403
    from torchdual.estimators import *  # noqa: F403
    from torchdual.estimators.forest import forest_plot as forest_plot
    from torchdual.estimators.gain import gain_from_joining as gain_from_joining
    from torchdual.estimators.scoring import score_sites as score_sites
    from torchdual.federation import join as join
    from torchdual.graph import Graph as Graph
    from torchdual.network import Faults as Faults
    from torchdual.objectives import *  # noqa: F403
    from torchdual.optim import *  # noqa: F403
    from torchdual.optim.baselines import *  # noqa: F403
    from torchdual.training import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"torchdual.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchdual.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchdual' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
