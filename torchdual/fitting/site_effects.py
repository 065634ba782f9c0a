"""Fixed site effects where an agent has no finite one of its own."""

import torch
from torch import Tensor

from torchdual.network import Network

CERTAIN = 30.0
"""What stands for an infinite effect in a score. It leaves a probability of 1e-13, and every loss finite."""


def typical_effects(effects: Tensor, sizes: Tensor, network: Network) -> tuple[Tensor, Tensor]:
    """Return the mean of the finite effects over all sites' rows, and the number of infinite ones. One sum.

    The mean serves an agent that has no rows. It is NaN if no effect is finite.

    Args:
        effects: ``(…, n_agents)``, for any number of fits.
        sizes: of the same shape, the weight of each agent's rows.
    """
    is_infinite = effects.isinf()
    sizes = sizes * ~is_infinite
    weighted = sizes * effects.masked_fill(is_infinite, 0)
    parts = torch.stack([weighted.sum(-1), sizes.sum(-1), is_infinite.sum(-1).to(sizes)])
    total, size, count = network.pool(parts, name="effects:fixed")
    return total / size, count.round()
