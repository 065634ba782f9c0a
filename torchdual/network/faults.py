"""A network that loses messages, whose agents sleep, and whose links fail for good."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from torchdual.checks import fraction, whole_number
from torchdual.errors import InputError

MOST_TRIES = 1000
"""The mean number of tries for one message beyond which a simulation would all but never end."""


@dataclass(frozen=True)
class Faults:
    """Faults to simulate. Pass it as ``faults=`` to an optimizer or an estimator.

    They hit every message, and its receipt too. A message is sent again in every step until a receipt comes back, and
    an agent goes on as soon as it has what it needs. So the run reaches the optimum that it would have reached
    anyway, and ``total_rounds``, ``total_floats`` and ``total_bytes`` show the price.

    Args:
        loss: the chance that a message is lost.
        asleep: the chance that an agent neither sends nor hears in a step.
        seed: the same seed gives the same faults, in one process or many.
        cut: links that fail for good, as ``{(agent, agent): step}``. The graph must stay connected.

    Examples:
        >>> import torchdual as td
        >>> X, y = [[0], [1], [2], [3]], [0, 1, 0, 1]
        >>> calm, rough = (td.DualLogisticRegression(faults=f).fit(X, y) for f in (None, Faults(loss=0.3)))
        >>> bool(calm.coef_ == rough.coef_), calm.result_.total_rounds < rough.result_.total_rounds
        (True, True)
    """

    loss: float = 0.0
    asleep: float = 0.0
    seed: int = 0
    cut: Mapping[tuple[int, int], int] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        fraction("loss", self.loss), fraction("asleep", self.asleep), whole_number("seed", self.seed, 0)
        if (1 - self.loss) * self.success * MOST_TRIES < 1:
            raise InputError(
                f"with loss={self.loss} and asleep={self.asleep} next to no message would arrive: lower them"
            )
        if not isinstance(self.cut, Mapping) or not all(
            isinstance(link, tuple) and len(link) == 2 for link in self.cut
        ):
            raise InputError(
                f"cut must map links to the steps at which they fail, as in {{(0, 1): 20}}, not {self.cut!r}"
            )
        for link, step in self.cut.items():
            for number in (*link, step):
                whole_number("each agent and step in cut", number, 0)

    @property
    def success(self) -> float:
        """The chance that a message arrives in a given step."""
        return (1 - self.loss) * (1 - self.asleep) ** 2

    def is_awake(self, agents: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._chance(0, agents, steps) >= self.asleep

    def passes(self, senders: np.ndarray, receivers: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._chance(1, senders, receivers, steps) >= self.loss

    def _chance(self, kind: int, *keys: np.ndarray) -> np.ndarray:
        """Uniform numbers that depend on the keys alone, so that no generator's state has to be shared or saved."""
        state = np.zeros(1, np.uint64)
        for key in (np.array([self.seed % 2**63]), np.array([kind]), *keys):
            state = state + key.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
            for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # SplitMix64
                state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
        return state / 2.0**64
