"""What a run is told of the search that has led to its problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torchdual.network import Traffic
from torchdual.objectives import Objective


@dataclass(frozen=True)
class Search:
    """A finished search for a penalty or a variance, as the counts, the log and the checkpoints need it.

    Attributes:
        request: what was searched for, and how, as JSON can hold it.
        chosen: the names of the objective's settings that the search has chosen.
        mean_loss: the objective without those settings, by which a checkpoint recognizes the rows.
        traffic: all that the search has sent.
        curves: series of numbers for TensorBoard, by tag.
        hparams: what was chosen, in the estimator's terms.
    """

    request: Mapping[str, object]
    chosen: Sequence[str]
    mean_loss: Objective
    traffic: Traffic
    curves: Mapping[str, Sequence[float]] = field(default_factory=dict)
    hparams: Mapping[str, object] = field(default_factory=dict)
