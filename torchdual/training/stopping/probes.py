"""Look for evidence that a user's function is not convex, or that its gradients are not those of its values.

A convex function lies above its tangents, so over any segment its change is between the slopes at the two ends. Long
segments show that a function bends the wrong way, and short ones pin its gradient. Finding nothing proves nothing.
"""

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.linalg import dot
from torchdual.network import Network
from torchdual.objectives import Objective


def find_concave_agent(objective: Objective, network: Network, point: Tensor) -> int | None:
    """The first agent whose function is not convex. One whose gradients are wrong is refused. One sum, or two."""
    if objective.known_convex or not objective.smooth:
        return None
    x, (concave, wrong) = objective.models.detach(), _try_segments(objective, point)
    concave |= objective.curves_down(x)
    faults = torch.stack([concave, wrong], 1).to(x)
    if not network.sum(faults, name="probe:faults").any():
        return None
    concave, wrong = network.pool(network.in_place(faults), name="probe:faulty agents").T
    if concave.any():
        return int(concave.argmax())
    raise InputError(
        f"the gradient of agent {int(wrong.argmax())} does not match the change in its values, so no result could be "
        "trusted. Look for detach(), no_grad(), NumPy or .item() in its function, for a wrong derivative of your own, "
        "or for a function that is not convex"
    )


def seems_convex(objective: Objective, network: Network, point: Tensor) -> bool:
    """Whether no probe speaks against it, in one sum. Hessians come last, as those of a network take seconds."""
    if objective.known_convex or not objective.smooth:
        return True
    x = objective.models.detach()
    is_faulty = torch.cat(_try_segments(objective, point)).any() or objective.curves_down(x).any()
    return not network.pool(is_faulty.to(x)[None], name="probe:faults").any()


def _try_segments(objective: Objective, point: Tensor) -> tuple[Tensor, Tensor]:
    """For each agent, whether its slope falls along some segment, and whether its values leave the slopes' range."""
    x = objective.models.detach()
    noise = torch.randn(objective.dim, generator=torch.Generator().manual_seed(0)).to(x)
    scales = objective.scales()
    near = noise * torch.where(scales > 0, scales.rsqrt(), 1.0)
    # A network at a local minimum looks convex close by, so the far probes matter most.
    others = [-point, point + noise, point - noise, point * noise, 0 * point, x + near / 30, x - near / 1000]
    concave, wrong = objective.per_agent(0).bool(), objective.per_agent(0).bool()
    slack = torch.finfo(x.dtype).eps ** 0.5
    value, gradient = objective.value_and_gradient(x)
    for other in others:
        value_there, gradient_there = objective.value_and_gradient(other.expand_as(x))
        first, last = dot(other - x, gradient)[:, 0], dot(other - x, gradient_there)[:, 0]
        size = dot(other.abs() + x.abs(), gradient_there.abs() + gradient.abs())[:, 0] + value.abs() + value_there.abs()
        concave |= last - first < -slack * size
        margin = 30 * slack * size + 1e-3 * (first.abs() + last.abs())
        wrong |= (value_there - value < first - margin) | (value_there - value > last + margin)
    return concave, wrong
