"""How gossip's models and weights reach the neighbours: as they are, or as changes in few bits."""

import torch
from torch import Tensor

from torchdual.network import Network, quantizers
from torchdual.optim.compression import safe_bits, stiffened
from torchdual.optim.curvature.forms import Form
from torchdual.optim.gossip.state import GossipState

NORM_BITS = 4
"""For the norms in which models are rounded."""
SAME_NORM = (3, 6)
"""The refreshes at these stages come so soon after another that its norm still serves."""


class Messages:
    """Each method takes one round, and returns a halo: the rows of the own agents and their neighbours, as heard.

    Attributes:
        exact: whether what is heard is what was sent.
    """

    exact = True

    def __init__(self, network: Network, form: Form, bits: int) -> None:
        self.network, self.form, self.bits = network, form, bits

    def models(self, state: GossipState, x: Tensor, hurried: bool) -> Tensor:
        return self.network.exchange(x, hurried=hurried, name="gossip:models")

    def weights(self, state: GossipState, packed: Tensor, extra: Tensor, *, is_model: bool) -> tuple[Tensor, Tensor]:
        """Curvature in the packed form, and ``extra`` columns that ride along."""
        halo = self.network.exchange(torch.cat([packed, extra], 1), name="gossip:curvature")
        return halo[:, : packed.shape[1]], halo[:, packed.shape[1] :].contiguous()


class CompressedMessages(Messages):
    """A model's change is rounded in the norm of the sender's ``Sᵢ``, in which an error is felt on its edges.

    So a refresh is followed by that matrix. Senders too go on with what their neighbours heard, which keeps the sum
    of the multipliers at zero.
    """

    exact = False

    def _bits(self, bits: int = 0, *, first_matrix: bool = False) -> int:
        return safe_bits(self.form.objective, bits or self.bits, first_matrix=first_matrix)

    def _encode(self, state: GossipState, x: Tensor, norms: Tensor) -> Tensor:
        changes = (x - state.heard_models[: len(x)])[:, None] @ norms[: len(x)]
        return quantizers.encode_vectors(changes[:, 0], self._bits())

    def _decode(self, state: GossipState, messages: Tensor) -> Tensor:
        norms = state.heard_norms
        changes = quantizers.decode_vectors(messages, norms.shape[1], self._bits()).to(norms)
        moves = torch.linalg.solve_triangular(norms.mT, changes[:, :, None], upper=True)[:, :, 0]
        state.heard_models = state.heard_models + moves
        return state.heard_models

    def _exchange(self, matrices: Tensor, riders: Tensor, width: int) -> tuple[Tensor, ...]:
        floats = self.form.objective.dim * (self.form.objective.dim + 1) // 2 + width
        return self.network.exchange(torch.cat([matrices, riders], 1), floats, name="gossip:curvature").tensor_split(
            [matrices.shape[1]], 1
        )

    def models(self, state: GossipState, x: Tensor, hurried: bool) -> Tensor:
        if not state.norms_are_due:
            changes = self._encode(state, x, state.heard_norms)
            return self._decode(
                state, self.network.exchange(changes, x.shape[1], hurried=hurried, name="gossip:models")
            )
        is_first, state.norms_are_due = not len(state.heard_norms), False
        norms, bits = (
            state.heard_weights if is_first else state.heard_norms,
            self._bits(NORM_BITS, first_matrix=is_first),
        )
        own = norms[: len(x)]
        matrices = quantizers.encode_matrices(state.weight_sums.view(own.shape), own, bits)
        riders = self._encode(state, x, quantizers.decode_matrices(matrices, own, bits))
        matrices, riders = self._exchange(matrices, riders, x.shape[1])
        state.heard_norms = quantizers.decode_matrices(matrices, norms, bits)
        return self._decode(state, riders)

    def weights(self, state: GossipState, packed: Tensor, extra: Tensor, *, is_model: bool) -> tuple[Tensor, Tensor]:
        bits = self._bits(first_matrix=not len(state.heard_weights))
        is_rounded = is_model and len(state.heard_norms) > 0
        if not len(state.heard_weights):
            state.heard_weights = torch.eye(self.form.objective.dim).to(packed).repeat(len(self.network.halo), 1, 1)
        own = state.heard_weights[: len(packed)]
        matrices = quantizers.encode_matrices(
            stiffened(self.form.objective, self.form.unpack(packed)).view(own.shape), own, bits
        )
        riders = self._encode(state, extra, state.heard_norms) if is_rounded else quantizers.as_bytes(extra)
        matrices, riders = self._exchange(matrices, riders, extra.shape[1])
        state.heard_weights = roots = quantizers.decode_matrices(matrices, state.heard_weights, bits)
        halo = self._decode(state, riders) if is_rounded else quantizers.as_numbers(riders, extra.dtype).to(extra)
        if is_model:
            state.heard_models, state.norms_are_due = halo, state.stage not in SAME_NORM
        return self.form.pack((roots @ roots.mT).flatten(1)), halo
