"""What a fit has found."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchdual.fitting.inference.record import Inference
from torchdual.fitting.selection.selection import Choice
from torchdual.graph import Graph
from torchdual.privacy.settings import Spent
from torchdual.rows.few_targets import Merges
from torchdual.training import Result


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A fitted model. ``DualEstimator`` describes most fields, as its attributes. What does not apply is None.

    Attributes:
        inference: what ``summary`` needs, or the reason why there is no summary.
        merges: how a federation's guards have changed this site's targets.
        choice: what cross-validation has found.
        site_variance: that of random site effects, over the dispersion.
        warnings: to be given once the model is kept, since a filter may turn a warning into an error.
    """

    result: Result
    coef: np.ndarray
    intercept: np.ndarray
    agents: np.ndarray
    agent_coef: np.ndarray
    agent_intercept: np.ndarray
    graph: Graph
    inference: Inference | str
    classes: np.ndarray | None = None
    n_events: float | None = None
    has_offset: bool = False
    left_out: Sequence[int] = ()
    merges: Merges = field(default_factory=Merges)
    floats_gathered: int = 0
    choice: Choice | None = None
    personal_penalty: float | None = None
    site_sd: float | None = None
    site_variance: float | None = None
    infinite_effects: int | None = None
    privacy: Spent | None = None
    warnings: Sequence[str] = ()
