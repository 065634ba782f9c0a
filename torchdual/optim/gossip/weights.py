"""The weighted Laplacian: edge ``ij`` carries ``Mᵢⱼ = (Pᵢ + Pⱼ)/2``, where ``Pᵢ`` follows agent i's Hessian."""

import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torchdual.network import Network
from torchdual.optim.curvature.forms import Form
from torchdual.optim.gossip.messages import Messages
from torchdual.optim.gossip.state import GossipState

KEPT_WEIGHTS = 0.05
"""The part of the old weights that a refresh keeps. Weights that collapse at once let saturated agents run away."""


def hops_to_data(network: Network, sizes: Tensor) -> int:
    """The farthest that an agent without rows lies from one with rows. One reduction."""
    holders = network.gather(sizes, name="gossip:sizes").nonzero()[:, 0].cpu().numpy()
    return int(dijkstra(network.graph.to_scipy(), indices=holders, unweighted=True, min_only=True).max())


def refresh(messages: Messages, state: GossipState, hessians: Tensor, x: Tensor) -> Tensor:
    """Send new weights to the neighbours, in ``1 + state.hops`` rounds. ``x`` rides along; returns its halo.

    Sets ``state.weights`` to the ``Pᵢ`` of the halo and ``state.weight_sums`` to the own ``Sᵢ = Σⱼ Mᵢⱼ``.
    """
    network, form = messages.network, messages.form
    ridge, sizes, matrices = form.objective.l2_weights, form.objective.sizes()[:, None], hessians.clone()
    # Only a positive definite matrix can be compressed, so it gets its least weights before it is sent.
    before, after = (0.0, ridge + state.floor) if messages.exact else (ridge + state.floor, 0.0)
    form.diagonal(matrices).sub_(ridge).add_(before * sizes.clamp_max(1))
    packed = form.pack(matrices)
    for _ in range(state.hops):
        halos = messages.weights(state, packed, sizes, is_model=False)
        packed, sizes = (halo[: len(x)] - network.laplacian_of(halo) / network.graph.lambda_max for halo in halos)
    # An agent with few rows, or none, must still carry what others agree on: scale it up to the mean agent's size.
    packed, halo = messages.weights(state, packed / sizes.clamp(torch.finfo(x.dtype).tiny, 1), x, is_model=True)
    weights = form.unpack(packed)
    # The weights must also outweigh their own rounding errors, or they are not positive definite.
    form.diagonal(weights).mul_(1 + 4 * x.shape[1] * torch.finfo(x.dtype).eps).add_(after)
    if len(state.weights):
        weights.lerp_(state.weights, KEPT_WEIGHTS)
    own = weights[: len(x)]
    # A lone agent has no edges, and keeps its own weight as the norm of its proximal term.
    sums = network.neighbour_sum(weights).addcmul_(network.degrees, own).div_(2) if network.graph.n_edges else own
    state.weights, state.weight_sums = weights, sums
    return halo


def weighted_laplacian(network: Network, form: Form, state: GossipState, halo: Tensor, weighted: Tensor) -> Tensor:
    """``Σⱼ Mᵢⱼ (xᵢ − xⱼ)`` from a halo of ``x`` and the own ``Sᵢxᵢ``, without forming a matrix for each edge."""
    own = slice(len(network.agents))
    weights = state.weights
    if not network.graph.n_edges:
        return torch.zeros_like(weighted)
    mixed = form.multiply(weights[own], network.neighbour_sum(halo))
    mixed += network.neighbour_sum(form.multiply(weights, halo))
    return torch.sub(weighted, mixed, alpha=0.5)


def late_part(network: Network, form: Form, state: GossipState, halo: Tensor) -> Tensor:
    """``Σⱼ Mᵢⱼ xⱼ`` from a halo of ``x``, over the neighbours that were late in the last exchange."""
    own = form.multiply(state.weights[: len(network.agents)], network.late_sum(halo))
    return own.add_(network.late_sum(form.multiply(state.weights, halo))).div_(2)
