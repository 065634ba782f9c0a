"""What a theorem asks of a run."""

from dataclasses import dataclass

from torchdual.errors import InputError

OUTDATED = (
    "the objective has changed since this run was planned, so the plan no longer holds: build the optimizer again"
)


@dataclass(frozen=True)
class Plan:
    """The work after which the agents' models are an ``(eps, eps/R)``-solution. It is known before the first step.

    Attributes:
        steps: the outer iterations, the paper's ``N``.
        inner_steps: the inner iterations of each, the paper's ``T``; for sliding, the most of any step.
        rounds: all neighbour exchanges after the set-up.
        gradient_calls: the local gradients of each agent; for sliding, at most.
        R: the bound on the norm of the dual solution.
        R_x: the bound on the norm of the stacked solution; None if the method needed none.
        sources: for ``"R"`` and ``"R_x"``, either ``"given"`` or the bound that was computed.
    """

    eps: float
    steps: int
    inner_steps: int
    rounds: int
    gradient_calls: int
    R: float
    R_x: float | None
    sources: dict[str, str]

    def __str__(self) -> str:
        work = f"{self.steps:,} steps, {self.rounds:,} rounds and {self.gradient_calls:,} local gradients"
        radii = [f"{name} = {getattr(self, name):.3g} ({source})" for name, source in self.sources.items()]
        return "\n".join([f"eps = {self.eps:g} takes {work}", *radii])


def refuse_faults(faults: object) -> None:
    if faults is not None:
        raise InputError(
            "the paper's plans hold only if every message arrives in its round, so its methods take no faults: "
            "use td.DualFGM, td.ADMM or a baseline such as td.NIDS"
        )
