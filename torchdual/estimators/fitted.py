"""What a fitted estimator offers by itself, with nothing sent: scores, a table, and a torch layer."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import nn

from torchdual.errors import DataWarning, InputError
from torchdual.estimators.inputs import from_torch, row_offsets
from torchdual.estimators.summary import summarize
from torchdual.fitting.site_effects import CERTAIN


class FittedModel:
    """The methods of all fitted estimators."""

    coef_: np.ndarray
    intercept_: Any
    agents_: np.ndarray
    agent_coef_: np.ndarray
    agent_intercept_: np.ndarray
    fit_intercept: bool
    site_effects: str | None
    personal_penalty: float | str | None

    def summary(
        self,
        covariance: str = "model",
        *,
        level: float = 0.95,
        weight_kind: str | None = None,
        dispersion: str | None = None,
    ) -> pd.DataFrame:
        """The coefficients of an unpenalised fit with their errors, tests and intervals. Nothing is sent.

        The columns are ``coef``, ``std_err``, ``z``, ``p_value``, ``ci_low`` and ``ci_high``, and the row
        ``"intercept"`` comes last. ``attrs`` says what was modelled, and how well it fits. With more than two classes,
        each but the first has such rows, which compare it with the first. A doubt raises a ``DataWarning``.

        Args:
            covariance: ``"model"`` if the family is right, ``"robust"`` (HC0) if only the mean is, and ``"site"`` if
                rows of one agent may also depend on each other.
            level: the intervals' confidence.
            weight_kind: whether a weight is a count of rows (``"frequency"``, the default), an inverse variance
                (``"precision"``), or a survey or inverse-probability weight (``"sampling"``, never model-based).
            dispersion: ``"estimate"`` for quasi-Poisson or quasi-binomial errors, or ``"fixed"``, the default.
        """
        check_is_fitted(self)
        table = summarize(self, covariance, level, weight_kind, dispersion)
        for doubt in table.attrs["warnings"]:
            warnings.warn(doubt, DataWarning, stacklevel=2)
        return table

    def to_linear(self, dtype: torch.dtype = torch.float64) -> nn.Linear:
        """The agreed model as an ``nn.Linear`` whose outputs are the decision function, or the prediction."""
        check_is_fitted(self)
        state = {"weight": torch.tensor(np.atleast_2d(self.coef_))}
        if self.fit_intercept:
            state["bias"] = torch.tensor(np.atleast_1d(self.intercept_))
        outputs, features = state["weight"].shape
        layer = nn.Linear(features, outputs, bias=self.fit_intercept, dtype=dtype)
        layer.load_state_dict(state)
        return layer

    @property
    def _has_personal_parameters(self) -> bool:
        return self.site_effects is not None or self.personal_penalty is not None

    def _scores(self, X: Any, offset: Any = None, agents: Any = None) -> np.ndarray:
        """Return the rows' linear scores, each by the model of its agent if this site has one."""
        check_is_fitted(self)
        X = validate_data(self, from_torch(X), accept_sparse=("csr", "csc"), reset=False)
        scores = X @ self.coef_.T + self.intercept_
        if agents is not None and self._has_personal_parameters:
            self._score_by_agent(scores, X, agents)
        offsets = row_offsets(offset, X.shape[0])
        if offsets is None:
            return scores
        return scores + offsets.reshape(scores.shape if scores.ndim == 1 else (len(scores), -1))

    def _doubt_score(self, offset: object) -> None:
        """Warn if a model that was fitted with an offset is scored without one."""
        if offset is None and getattr(self, "has_offset_", False):
            warnings.warn(
                "the model was fitted with an offset but is scored without one, so the score may be far off: give "
                "offset= to score. cross_val_score and GridSearchCV pass it on only by scikit-learn's metadata routing",
                DataWarning,
                stacklevel=3,
            )

    def _score_by_agent(self, scores: np.ndarray, X: Any, agents: Any) -> None:
        """Overwrite the ``scores`` of the rows whose agent is one of this site's."""
        labels = agents.tolist() if hasattr(agents, "tolist") else list(agents)
        if len(labels) != len(scores):
            raise InputError(f"agents must name the owner of each of the {len(scores)} rows, but has {len(labels)}")
        known = {label: place for place, label in enumerate(self.agents_.tolist())}
        places = pd.Series([known.get(_as_kept(label), -1) for label in labels])
        effects = np.nan_to_num(self.agent_intercept_ - self.intercept_, posinf=CERTAIN, neginf=-CERTAIN)
        if not isinstance(X, np.ndarray):
            X = X.tocsr()
        for place, rows in places.groupby(places).indices.items():
            if place >= 0:
                scores[rows] = X[rows] @ self.agent_coef_[place].T + self.intercept_ + effects[place]


def _as_kept(label: object) -> Hashable:
    """Return a label as ``agents_`` has it. Nodes whose names are not text or numbers are text there."""
    if isinstance(label, str | int | float):
        return label
    return label.item() if isinstance(label, np.generic) else str(label)
