"""Tree mixing in fewer bytes. ``docs/choosing.md`` describes its three phases."""

import math
import struct
from dataclasses import astuple, dataclass, fields
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from torchdual.linalg import solve_lower
from torchdual.network import quantizers
from torchdual.network.meter import Size
from torchdual.network.wire import flatten, unflatten
from torchdual.objectives.quadratic import DenseQuadratic
from torchdual.optim.compression import safe_bits, stiffened
from torchdual.optim.method import NetworkProblem, Start
from torchdual.optim.state import UNSET
from torchdual.optim.tree.method import LocalWork, TreeMethod
from torchdual.optim.tree.root import Root
from torchdual.optim.tree.state import Answer, Decision, TreeState

DECISION = struct.Struct("<" + "".join({bool: "?", int: "I", float: "d"}[type(f.default)] for f in fields(Decision)))
GRADIENT_BITS = 16
CLOSING_GAP = 1e-6
"""The estimated relative gap from which a tree sends exact gradients, and keeps the Hessian that it has."""
MOST_ROUNDED_SUMS, MOST_CLOSING_SUMS = 25, 4
"""After these all sums are exact."""


class Phase(IntEnum):
    ROUNDED = 0
    """Values are exact, and gradients and Hessians are not. Nothing can be proved."""
    CLOSING = 1
    """Gradients are exact too. Of the Hessian only the unpenalised rows travel, which is all that a proof needs."""
    EXACT = 2


@dataclass(eq=False)
class CompressedTreeState(TreeState):
    phase: int = Phase.ROUNDED
    closings: int = 0
    link_roots: Tensor = UNSET
    link_gradients: Tensor = UNSET
    """What was last decoded on each link: a factor of the Hessian, and the gradient."""


class _Coder:
    """For rows of ``plain`` exact numbers, a gradient and, unless the link keeps its last, a whole Hessian."""

    def __init__(self, state: CompressedTreeState, plain: int, bits: int | None, gradient_bits: int) -> None:
        self.state, self.plain, self.bits, self.gradient_bits = state, plain, bits, gradient_bits
        self.dim = dim = len(state.point)
        matrix = sum(quantizers.matrix_lengths(dim, bits)) if bits else 0
        self.lengths = [plain * state.point.element_size(), quantizers.vector_length(dim, gradient_bits), matrix]
        self.size = Size(plain + dim + bool(bits) * dim * (dim + 1) // 2, sum(self.lengths))

    def encode(self, links: Tensor, rows: Tensor) -> Tensor:
        plain, gradients, hessians = rows.tensor_split([self.plain, self.plain + self.dim], 1)
        roots, matrices = self.state.link_roots[links], []
        if self.bits:
            matrices = [quantizers.encode_matrices(hessians.reshape(roots.shape), roots, self.bits)]
            roots = quantizers.decode_matrices(matrices[0], roots, self.bits)
        changes = solve_lower(roots, gradients - self.state.link_gradients[links])
        vectors = quantizers.encode_vectors(changes, self.gradient_bits)
        return torch.cat([quantizers.as_bytes(plain), vectors, *matrices], 1)

    def decode(self, links: Tensor, messages: Tensor) -> Tensor:
        state, (plain, vectors, matrices) = self.state, messages.split(self.lengths, 1)
        roots, hessians = state.link_roots[links], []
        if self.bits:
            state.link_roots[links] = roots = quantizers.decode_matrices(matrices, roots, self.bits)
            hessians = [(roots @ roots.mT).flatten(1)]
        changes = quantizers.decode_vectors(vectors, self.dim, self.gradient_bits).to(roots)
        state.link_gradients[links] += (roots @ changes[:, :, None])[:, :, 0]
        return torch.cat(
            [quantizers.as_numbers(plain, roots.dtype).to(roots), state.link_gradients[links], *hessians], 1
        )


class _Root(Root):
    state: CompressedTreeState

    def _accept(self, value: float) -> tuple[Tensor, Tensor]:
        self.memory.is_exact = self.state.phase == Phase.EXACT
        return super()._accept(value)

    def _prove(self, quadratic: DenseQuadratic) -> None:
        if self.state.phase == Phase.EXACT:
            super()._prove(quadratic)
        elif self.state.phase == Phase.CLOSING:
            free = self.objective.l2_weights == 0
            matrix = torch.diag(quadratic.diagonal)
            matrix[free] = self.totals["free rows"]
            matrix[:, free] = self.totals["free rows"].T
            known = DenseQuadratic(quadratic.point, quadratic.value, quadratic.gradient, matrix, self.l1)
            known.step = known.solve(-quadratic.gradient, free)
            bound = self.objective.gap_bound().at_once(known, self.memory.row_bound)
            self.decision.bound = min(self.decision.bound, bound)

    def _reject(self, value: float) -> tuple[Tensor, Tensor]:
        if self.state.phase == Phase.EXACT and (self.memory.is_exact or not self.previous.has_model):
            return super()._reject(value)
        self.decision.value = self.decision.bound = math.inf  # a line search needs the true slope, so begin again
        return torch.zeros_like(self.state.move), torch.zeros_like(self.state.move)


@dataclass(frozen=True)
class CompressedTreeMethod(TreeMethod):
    """Every branch carries the change in its own partial sum. At any sign of trouble the sums become exact."""

    bits: int

    state_type = CompressedTreeState
    root_type = _Root
    keeps_multipliers = True

    def init(self, problem: NetworkProblem, start: Start) -> TreeState:
        state: Any = super().init(problem, start)
        links, dim = problem.network.coded_links, len(state.point)
        state.link_roots = torch.eye(dim).to(state.point).repeat(links, 1, 1)
        state.link_gradients = state.point.new_zeros(links, dim)
        return state

    def _sends_curvature(self, problem: NetworkProblem, state: TreeState) -> bool:
        return True

    def _sends_total_hessian(self, problem: NetworkProblem, state: TreeState) -> bool:
        return False  # every agent rounds its own

    def _sum(self, problem: NetworkProblem, state: Any, work: LocalWork) -> Answer:
        if state.phase == Phase.EXACT:
            return super()._sum(problem, state, work)
        answer = (self._closing_sum if state.phase == Phase.CLOSING else self._rounded_sum)(problem, state, work)
        state.closings += state.phase == Phase.CLOSING
        state.phase = _next_phase(problem, state, answer.decision)
        if state.phase != Phase.ROUNDED:
            state.link_roots = state.link_gradients = UNSET
        return answer

    def _rounded_sum(self, problem: NetworkProblem, state: CompressedTreeState, work: LocalWork) -> Answer:
        objective, first, hessians = problem.objective, not state.sums, work.hessians
        form, scalars = self.curvature.form(objective, state), self._scalars(problem, state, work)
        if not len(hessians) and (first or not objective.quadratic):
            hessians = form.measure(problem.for_all(state.centre))
        matrices = stiffened(objective, hessians) if len(hessians) else work.gradients[:, :0]
        rows = torch.cat([work.gradients.new_zeros(len(work.gradients), len(scalars)), work.gradients, matrices], 1)
        rows[0, : len(scalars)] = flatten(scalars)
        bits = safe_bits(objective, self.bits, first_matrix=first) if len(hessians) else None
        coder = _Coder(state, len(scalars), bits, safe_bits(objective, GRADIENT_BITS))

        def decide(total: Tensor) -> Tensor:
            totals = unflatten(total, {**scalars, "gradient": state.point, "matrix": matrices[:1]})
            if bits:
                totals["curvature"] = form.pack(totals["matrix"])
            return _write(problem, self._decide(problem, state, work, totals))

        return _read(
            problem, problem.network.mix_coded(rows, coder, decide, _answer_size(problem), name="step:rounded")
        )

    def _closing_sum(self, problem: NetworkProblem, state: CompressedTreeState, work: LocalWork) -> Answer:
        objective, centre = problem.objective, problem.for_all(state.centre)
        multiply, units = (
            objective.hessian_operator(centre),
            torch.eye(objective.dim).to(centre)[objective.l2_weights == 0],
        )
        rows = torch.stack([multiply(unit.expand_as(centre)).sum(0) for unit in units]) if len(units) else units
        message = {**self._scalars(problem, state, work), "gradient": work.gradients.sum(0), "free rows": rows}

        def decide(total: Tensor) -> Tensor:
            return _write(
                problem, self._decide(problem, state, work._replace(hessians=UNSET), unflatten(total, message))
            )

        return _read(
            problem,
            problem.network.mix_coded(flatten(message)[None], None, decide, _answer_size(problem), name="step:closing"),
        )


def _next_phase(problem: NetworkProblem, state: CompressedTreeState, decision: Decision) -> Phase:
    if not decision.accepted or state.sums >= MOST_ROUNDED_SUMS or state.closings >= MOST_CLOSING_SUMS:
        return Phase.EXACT
    is_near = not decision.solving and decision.estimate <= CLOSING_GAP * abs(decision.value)
    if state.phase == Phase.ROUNDED and not is_near:
        return Phase.ROUNDED
    return Phase.CLOSING if problem.objective.gap_bound().ridge else Phase.EXACT


# What comes down. An L1 term needs exact zeros, and is the only cause of an imbalance.


def _answer_size(problem: NetworkProblem) -> Size:
    objective, dim = problem.objective, problem.objective.dim
    vectors = Size(dim, 4 * dim) if objective.l1_weights is None else Size.of(objective.models, 2 * dim)
    return Size(len(fields(Decision)) + vectors.floats, DECISION.size + vectors.bytes)


def _write(problem: NetworkProblem, answer: Answer) -> Tensor:
    vectors = answer.move.float() if problem.objective.l1_weights is None else torch.cat(answer[1:])
    head = torch.frombuffer(bytearray(DECISION.pack(*astuple(answer.decision))), dtype=torch.uint8)
    return torch.cat([head, quantizers.as_bytes(vectors)])


def _read(problem: NetworkProblem, answer: Tensor) -> Answer:
    decision, rest = (
        Decision(*DECISION.unpack(answer[: DECISION.size].numpy().tobytes())),
        answer[None, DECISION.size :],
    )
    like = problem.objective.models.detach()[0]
    if problem.objective.l1_weights is None:
        return Answer(decision, quantizers.as_numbers(rest, torch.float32)[0].to(like), torch.zeros_like(like))
    return Answer(decision, *quantizers.as_numbers(rest, like.dtype)[0].to(like).chunk(2))
