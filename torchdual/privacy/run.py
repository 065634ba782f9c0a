"""A private run between sites: compare the settings, pay, and take the method's sums with noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchdual.errors import PeerError
from torchdual.network import Sites
from torchdual.network.dialogue import Dialogue, Question
from torchdual.privacy import method
from torchdual.privacy.noise import Noise
from torchdual.privacy.rows import Bounded
from torchdual.privacy.settings import Privacy
from torchdual.privacy.sums import SENSITIVITY


def variances(sites: Sites, n_agents: int, colluders: int) -> tuple[float, float]:
    """The multiples of the necessary variance that this site adds, and that all add together.

    The noise of those who do not collude must suffice. Where parts are seen, each site's own must. A single process
    adds what its ``n_agents`` would as masked sites, so that it shows the accuracy that they would get.

    >>> variances(Sites(), n_agents=5, colluders=1)
    (1.25, 1.25)
    """
    if sites.size == 1:
        return (n_agents / max(n_agents - colluders, 1),) * 2
    own = 1 / max(sites.size - colluders, 1) if sites.masked else 1.0
    return own, own * sites.size


class PrivateRun:
    """One fit at one site, which may be attempted again only as long as it has spent nothing.

    Args:
        penalty: the objective is the summed loss plus ``penalty/2 ‖w‖²``, in the units of the rows as they were given.
    """

    def __init__(self, privacy: Privacy, bounded: Bounded, penalty: float, n_agents: int) -> None:
        self.privacy, self.bounded, self.n_agents, self._has_paid = privacy, bounded, n_agents, False
        self.task = method.Task(len(privacy.classes or ()), penalty * bounded.features.factor**2)

    def dialogue(self, sites: Sites, settings: Mapping[str, Any]) -> Dialogue[np.ndarray]:
        """Return ``(outputs, features + 1)`` weights, with the intercepts last."""
        privacy, ledger = self.privacy, sites.guards.ledger
        if self._has_paid:
            raise PeerError(
                "a site or link was lost during a private run. Its sums cannot be sent again under new noise without "
                f"spending ε = {privacy.epsilon:g} a second time: to do so, start the run again at all sites"
            )
        shares = variances(sites, self.n_agents, privacy.colluders)
        noise = Noise(privacy.epsilon, privacy.delta, self.task.schedule, *shares)
        if ledger:
            ledger.admit(privacy.epsilon, privacy.colluders)
        yield Question(settings={**settings, "the sums and their shares of the budget": self.task.schedule})
        if ledger:
            ledger.charge(privacy.epsilon, privacy.delta, privacy.colluders, sites.names)
        self._has_paid = True
        rows = self.bounded.rows
        table = yield from _with_noise(method.train(rows.X, rows.y, self.task, noise.deviations), noise)
        return self.bounded.unscale(table)


def _with_noise(summing: method.Summing[np.ndarray], noise: Noise) -> Dialogue[np.ndarray]:
    """The only place at which anything that depends on the rows is handed to the network."""
    exact = next(summing)
    while True:
        answer = yield Question(sums={f"private:{name}": noise.add(name, part) for name, part in exact.items()})
        try:
            exact = summing.send({name: answer.sums[f"private:{name}"] / SENSITIVITY for name in exact})
        except StopIteration as end:
            return end.value
