"""What each agent gained by joining: the joint model against one trained on its own rows alone."""

import contextlib
import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone, is_classifier

from torchdual.data.site_data import SiteData
from torchdual.errors import ConvergenceWarning, InputError
from torchdual.estimators import DualLogisticRegression, DualRidge
from torchdual.estimators.plain_shards import ShardData, as_data
from torchdual.estimators.scoring import local_score
from torchdual.network import alone
from torchdual.rows.arrays import distinct
from torchdual.rows.rows import Rows, rows_where

ALONE_TOL = 1e-6
"""Enough for the three digits of a score."""
LEAST_STEPS, LEAST_SECONDS = 100, 1.0
"""What the fits alone may take however quick the joint fit was."""
SMALL_MODEL, SMALL_DATA = 300, 10**7
"""The most coefficients, and cells, for which a direct solver is quick."""
CUT_SHORT = "cut_short"


@dataclass
class SiteGain:
    """One agent's score, alone and with the joint model. A score that does not exist is None."""

    site: str
    rows: int
    scored_rows: int
    alone_score: float | None
    alone_status: str
    """How the fit alone ended: a ``Status``, ``"one_class"``, ``"no_rows"``, or ``"cut_short"`` by its budget."""
    joint_score: float | None

    @property
    def gain(self) -> float | None:
        return None if self.alone_score is None or self.joint_score is None else self.joint_score - self.alone_score


def gain_from_joining(
    model: Any, data: SiteData | Sequence[Any], validation: Any = None, *, seconds: float | None = None
) -> list[SiteGain]:
    """For every agent, the scores of the fitted joint ``model`` and of the same model trained on its rows alone.

    The rows scored are the test file's, else the agent's held-out rows, else its training rows. Every site calls this,
    and learns all agents' figures, or in a federation only its own.

    Args:
        data, validation: as for ``score_sites``.
        seconds: the processor time for all of a site's fits alone. By default they get the joint fit's time together,
            and its number of steps each, but at least 1 s and 100 steps.
    """
    return _gains(model, as_data(model, data, validation), seconds)


def _gains(model: Any, data: SiteData | ShardData, seconds: float | None) -> list[SiteGain]:
    steps = max(model.result_.steps, LEAST_STEPS) if seconds is None else None
    end = time.thread_time() + (max(model.result_.seconds, LEAST_SECONDS) if seconds is None else seconds)
    entries = []
    with contextlib.nullcontext() if data.sites.names else data.sites.together(wait=False):
        for agent in data.agents:
            own, spare = (rows_where(rows, rows.agents == agent) for rows in (data.training, data.held_out))
            judged = data.test if data.test is not None else spare if data.holdout else own
            judged = replace(judged, agents=np.full(len(judged), agent))  # for the agent's own parameters, if any
            # One slow fit may take half of the time that is left, and no more, so that the others get theirs.
            left = end - time.thread_time()
            score, status = _alone(model, own, judged, steps, end if agent == data.agents[-1] else end - left / 2)
            entries.append(
                SiteGain(data.names[agent], len(own), len(judged), score, status, local_score(model, judged))
            )
    if data.sites.names:
        return entries
    return [
        SiteGain(**entry)
        for theirs in data.sites.share(list(map(asdict, entries)), name="scores:gains")
        for entry in theirs
    ]


def _alone(joint: Any, own: Rows, judged: Rows, steps: int | None, end: float) -> tuple[float | None, str]:
    """The score on ``judged`` of the joint model's settings trained on ``own``, and how that training ended."""
    weights = getattr(joint, "class_weight", None)
    ignored = [label for label, weight in weights.items() if not weight] if isinstance(weights, dict) else []
    own = rows_where(own, (own.weights > 0) & ~np.isin(own.y, ignored) if ignored else own.weights > 0)
    if not len(own) or not len(judged):
        return None, "no_rows"
    if is_classifier(joint) and (own.y == own.y[0]).all():
        return float(np.mean(judged.y == own.y[0])), "one_class"
    if time.thread_time() >= end:
        return None, CUT_SHORT
    is_large = math.prod(own.X.shape) > SMALL_DATA and len(own) > 100 * joint.coef_.size
    model = joint._at_chosen_penalty() if hasattr(joint, "best_score_") else clone(joint)
    model.set_params(site_effects=None, personal_penalty=None)
    if (direct := _fit_directly(model, joint.coef_.size, own)) is not None:
        vars(model).update({name: value for name, value in vars(direct).items() if name.endswith("_")})
        return local_score(model, judged), "converged"
    model.set_params(
        faults=None,
        compression=None,
        graph="ring",
        n_agents=1,
        tol=max(joint.tol, ALONE_TOL),
        max_rounds=steps,
        log_dir=None,
        verbose=False,
    )
    if is_large and (not is_classifier(joint) or len(distinct(own.y)[0]) == len(joint.classes_)):
        # With so many rows an agent's own optimum is a step or two from the joint model.
        vars(model).update(warm_start=True, coef_=joint.coef_, intercept_=joint.intercept_)
    with alone(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the status is reported
        try:
            model.fit(own.X, own.y, own.weights, offset=own.offsets, callbacks=[lambda *_: time.thread_time() > end])
        except InputError:  # such as rows without any event
            return None, "no_optimum"
    result = model.result_
    score = local_score(model, judged) if result.steps + result.converged and math.isfinite(result.objective) else None
    return score, CUT_SHORT if result.status in ("max_rounds", "stopped") else str(result.status)


def _fit_directly(joint: Any, size: int, own: Rows) -> Any:
    """scikit-learn's fit of the same model if it is small and has an L2 penalty, and otherwise None.

    Setting up a network of one agent takes several times as long as such a fit, and there may be dozens to make.
    """
    n_rows, width = own.X.shape
    if n_rows * width > SMALL_DATA or own.offsets is not None:
        return None
    from sklearn import linear_model  # it is slow to import, and nothing else in a run needs it

    settings, weights = {"fit_intercept": joint.fit_intercept}, own.weights
    if type(joint) is DualRidge and joint.alpha > 0 and min(n_rows, width) <= SMALL_MODEL:
        model = linear_model.Ridge(joint.alpha, **settings)
    elif type(joint) is DualLogisticRegression and _has_l2_only(joint) and size <= SMALL_MODEL:
        if isinstance(joint.class_weight, dict):  # it may name classes that this agent lacks
            weights = weights * [joint.class_weight.get(label, 1) for label in own.y.tolist()]
        else:
            settings["class_weight"] = joint.class_weight
        model = linear_model.LogisticRegression(C=joint.C, solver="newton-cholesky", tol=1e-8, max_iter=30, **settings)
    else:
        return None
    with warnings.catch_warnings(action="error"), contextlib.suppress(Warning):  # at any doubt, the other way is taken
        return model.fit(own.X.toarray() if sp.issparse(own.X) else own.X, own.y, weights)
    return None


def _has_l2_only(model: Any) -> bool:
    return not model.l1_ratio and math.isfinite(model.C) and getattr(model, "penalty", "l2") not in ("l1", None)
