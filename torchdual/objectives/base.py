"""What every objective offers to the optimizers."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdual.errors import InputError
from torchdual.network import Sites, current_sites
from torchdual.objectives.autograd import pull_back
from torchdual.objectives.centring import Coordinates
from torchdual.objectives.gaps import GapBound, Pool
from torchdual.objectives.linear.softmax import SoftmaxLayer
from torchdual.rows.loaders import read_validation
from torchdual.threads import computing

Operator = Callable[[Tensor], Tensor]
MOST_ENTRIES = 2**25
"""The size up to which all agents' Hessians are formed to find their eigenvalues."""


class Objective(nn.Module):
    """The local functions ``fᵢ`` of this process's agents. Their sum over all agents is the pooled objective.

    Every method takes ``x`` of shape ``(n_agents, dim)``, one point an agent, and serves all agents at once. A
    subclass calls ``start_from`` and defines ``value``; autograd supplies the rest until it is overridden.

    Attributes:
        models: ``(n_agents, dim)``, every agent's parameters.
        l1_weights: ``(dim,)`` or None. ``fᵢ`` is ``value`` plus ``Σₖ l1_weights[k]·|x[k]|``; derivatives leave it out.
        l2_weights: ``(dim,)``, the curvature of any ridge penalty within ``value``.
        smooth: whether ``value`` has a Lipschitz gradient on the whole space.
        known_convex: whether convexity holds by construction. If not, ``fit`` watches for signs against it.
        quadratic: whether the Hessians are constant.
        has_conjugate: whether ``maximizer`` is available (the paper's "dual friendly").
        flattens: whether the curvature falls on the way to the optimum, so that Newton's steps are too short.
        couples_scores: whether the loss is a softmax, which calls for shorter steps.
        hides_hessian: whether no whole Hessian may be sent. ``hessian_diagonal`` and ``hessian_products`` then give a
            fixed upper bound.
        sums_hessians: whether ``total_hessian`` does without a matrix for each agent.
        by_autograd: whether the gradients come from autograd.
        has_batches: whether ``batch_gradient`` is available, and with it ``rows_per_agent``.
        empty_agents: how many agents in the whole network hold no data.
        pooled_floats: the length of a total that was taken for the optimizer's sake, which the counts therefore hold.
        data_rounding: the machine epsilon of an encoder that has computed the rows, whose last digits may not repeat.
        own_moments: this site's part of a further sum that your objective needs, or None. An optimizer takes that sum
            when it is built, and hands the total to ``adopt_moments``.
        revision: rises whenever the functions change, so that optimizers drop what they remember of them.
    """

    models: nn.Parameter
    l1_weights: Tensor | None
    l2_weights: Tensor
    own_moments: Tensor | None
    rows_per_agent: list[int]
    smooth = True
    known_convex = False
    quadratic = False
    has_conjugate = False
    flattens = False
    couples_scores = False
    hides_hessian = False
    sums_hessians = False
    by_autograd = True
    has_batches = False
    empty_agents = 0
    pooled_floats = 0
    data_rounding = 0.0
    revision = 0

    def __init_subclass__(cls, **options: Any) -> None:
        """Build every objective as it will be trained: tensors made in inference mode could never be."""
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = computing()(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, n_agents: int, sites: Sites | None = None, *, agents_per_site: list[int] | None = None) -> None:
        super().__init__()
        if n_agents < 1:
            raise InputError("an objective needs at least one agent, and was given none")
        self.sites = sites or current_sites()
        self.agents_per_site: list[int] = agents_per_site or self.sites.share(n_agents, name="objective:agents")
        self.n_agents, self.total_agents = n_agents, sum(self.agents_per_site)
        self.first_agent = sum(self.agents_per_site[: self.sites.rank])
        self.register_buffer("l1_weights", None, persistent=False)
        self.register_buffer("own_moments", None, persistent=False)

    def start_from(self, point: Tensor) -> None:
        """Create ``models``, with every agent at ``point`` (or at its own row of it)."""
        self.models = nn.Parameter(point.detach().expand(self.n_agents, -1).clone())
        self.register_buffer("l2_weights", point.new_zeros(self.dim), persistent=False)

    @property
    def dim(self) -> int:
        return self.models.shape[1]

    def forward(self, x: Tensor | None = None) -> Tensor:
        """``(n_agents,)``: each ``fᵢ`` at its agent's row of ``x``, at one ``(dim,)`` point, or at ``models``."""
        x = self.models if x is None else x.expand(self.n_agents, -1)
        return self.value(x) if self.l1_weights is None else self.value(x) + x.abs() @ self.l1_weights

    def value(self, x: Tensor) -> Tensor:
        """``(n_agents,)``: the local values, without the L1 term."""
        raise NotImplementedError(f"{type(self).__name__} must define value(self, x)")

    def total(self, x: Tensor) -> Tensor:
        """The sum of ``value``, which is all that second derivatives need and is sometimes cheaper."""
        return self.value(x).sum()

    def totals_at(self, points: Tensor) -> Tensor:
        """``(n_points,)``: this site's part of the pooled objective at each of ``points``."""
        return torch.stack([self(point).sum() for point in points])

    def gradient(self, x: Tensor) -> Tensor:
        """``(n_agents, dim)``: the local gradients, or subgradients."""
        return self._differentiate(x)[1]

    def batch_gradient(self, x: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
        """``gradient`` with only the ``(n_agents, k)`` ``rows`` of each agent, whose weights are times ``factors``."""
        raise NotImplementedError

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``value`` and ``gradient``, which can often share their work."""
        if type(self).gradient is not Objective.gradient:
            return self.value(x), self.gradient(x)
        return self._differentiate(x)

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = self.value(x := x.detach().requires_grad_())
            return values.detach(), pull_back(values.sum(), x, None)

    def hessian_operator(self, x: Tensor) -> Operator:
        """The map ``v ↦ ∇²fᵢ(xᵢ) vᵢ``."""
        with torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            gradient = pull_back(self.total(x), x, None, create_graph=True)
        return lambda v: pull_back(gradient, x, v, retain_graph=True)

    def hessian_products(self, x: Tensor, vectors: Tensor) -> Iterator[Tensor]:
        """``∇²fᵢ(xᵢ) v`` for each row ``v`` of ``vectors``, in batches of the shape ``(n_agents, some rows, dim)``."""
        multiply = self.hessian_operator(x)
        for vector in vectors:
            yield multiply(vector.expand_as(x))[:, None]

    def hessian(self, x: Tensor) -> Tensor:
        """``(n_agents, dim, dim)``: the local Hessians."""
        return torch.cat(list(self.hessian_products(x, torch.eye(self.dim).to(x))), 1)

    def total_hessian(self, x: Tensor) -> Tensor:
        """``(dim, dim)``: the sum of ``hessian`` over this site's agents."""
        return self.hessian(x).sum(0)

    def derivatives(self, x: Tensor, pooled: bool) -> tuple[Tensor, Tensor, Tensor]:
        """``value``, ``gradient`` and ``hessian``, or if ``pooled`` ``total_hessian``, which can share their work."""
        return *self.value_and_gradient(x), self.total_hessian(x) if pooled else self.hessian(x)

    def total_derivatives(self, point: Tensor, with_hessian: bool = False) -> tuple[Tensor, ...]:
        """The sums over this site's agents of the values, the gradients and perhaps the Hessians at one ``point``."""
        x = point.expand(self.n_agents, -1)
        values, gradients, *hessian = self.derivatives(x, pooled=True) if with_hessian else self.value_and_gradient(x)
        return values.sum(), gradients.sum(0), *hessian

    def has_quick_hessian(self) -> bool:
        """Whether ``quick_derivatives`` saves much time. All sites must give the same answer."""
        return False

    def quick_derivatives(self, point: Tensor) -> tuple[Tensor, ...]:
        """``total_derivatives`` with a Hessian that may have only six digits: enough for a step, but for no proof."""
        return self.total_derivatives(point, with_hessian=True)

    def curves_down(self, x: Tensor) -> Tensor:
        """``(n_agents,)``: whether a Hessian shows that its function is not convex. Large ones are not looked at."""
        if self.total_agents * self.dim**2 > MOST_ENTRIES:
            return self.per_agent(0).bool()
        slack, values = torch.finfo(x.dtype).eps ** 0.5, torch.linalg.eigvalsh(self.hessian(x).nan_to_num(0, 0, 0))
        return values[:, 0] < -slack * values.abs().amax(1).clamp_min(slack)

    def gap_bound(self) -> GapBound:
        """How a run shows that it is near the optimum of a smooth objective."""
        return GapBound(lambda point: self.gradient(point.expand(self.n_agents, -1)).sum(0))

    def adopt_moments(self, totals: Tensor) -> None:
        """Take in the sum of all sites' ``own_moments``."""

    def centred(self, ratio: float, pool: Pool) -> tuple["Objective", Coordinates]:
        """The same problem less the columns' means beyond ``ratio`` deviations, and the way back."""
        return self, Coordinates()

    def scales(self) -> Tensor:
        """``(dim,)``: the squared size of each parameter's effect, which stands in where there is no curvature."""
        return torch.ones_like(self.l2_weights)

    def most_rank(self) -> int:
        """A bound on the rank of the pooled Hessian, less any ridge penalty."""
        return self.dim

    def validate(self, model: Tensor, X: Any, y: Any) -> dict[str, float]:
        """A ``(dim,)`` model's scores on other rows, by name."""
        raise InputError(f"{type(self).__name__} has no score of its own: give validation as a function")

    def scorer(self, validation: Any) -> Callable[[Tensor], dict[str, float]]:
        """``validate`` on these rows, as a function of the model. A loader is read now, and only once."""
        X, y = read_validation(validation)
        return lambda model: self.validate(model, X, y)

    def hessian_diagonal(self, x: Tensor) -> Tensor:
        """``(n_agents, dim)``: the local Hessians' diagonals."""
        multiply, diagonal = self.hessian_operator(x), torch.empty_like(x)
        for k in range(self.dim):
            axis = torch.zeros_like(x)
            axis[:, k] = 1
            diagonal[:, k] = multiply(axis)[:, k]
        return diagonal

    def total_hessian_diagonal(self, point: Tensor) -> Tensor:
        """``(dim,)``: the sum of ``hessian_diagonal`` over this site's agents, at one ``(dim,)`` point."""
        return self.hessian_diagonal(point.expand(self.n_agents, -1)).sum(0)

    def softmax_layer(self) -> SoftmaxLayer | None:
        """If the loss is a softmax of one linear layer's scores: that layer, for the models that ``centred`` has."""
        return None

    def maximizer(self, shift: float | Tensor = 0.0) -> Operator:
        """The map ``z ↦ argmax ⟨zᵢ, x⟩ − fᵢ(x) − (shift/2)‖x‖²``. ``shift`` is a number, or one an agent."""
        raise InputError(f"{type(self).__name__} has no closed-form conjugate")

    def conjugate(self, z: Tensor) -> Tensor | None:
        """``(n_agents,)``: ``fᵢ*(zᵢ) = max ⟨zᵢ, x⟩ − fᵢ(x)``, or None where no closed form gives it."""
        if not self.has_conjugate:
            return None
        x = self.maximizer()(z)
        return (z * x).sum(1) - self(x)

    def smoothness(self) -> Tensor:
        """``(n_agents,)``: the constants ``Lᵢ``. Here an estimate: twice the largest curvature at the origin."""
        if not self.smooth or self.l1_weights is not None:
            return self.per_agent(math.inf)
        return 2 * self.largest_curvature(torch.zeros_like(self.models))

    def strong_convexity(self) -> Tensor:
        """``(n_agents,)``: lower bounds on the constants ``μᵢ``."""
        return self.per_agent(0.0)

    def sizes(self) -> Tensor:
        """``(n_agents,)``: how much data each agent holds, where 1 is the mean agent's."""
        return self.per_agent(1.0)

    def per_agent(self, number: float | Tensor) -> Tensor:
        """``number`` as a ``(n_agents,)`` tensor beside the models."""
        return torch.as_tensor(number, dtype=self.models.dtype, device=self.models.device).expand(self.n_agents).clone()

    def largest_curvature(self, x: Tensor) -> Tensor:
        """``(n_agents,)``: each Hessian's largest eigenvalue; by power iteration, with a margin, if they are large."""
        if self.n_agents * self.dim**2 <= MOST_ENTRIES:
            return torch.linalg.eigvalsh(self.hessian(x))[:, -1]
        multiply = self.hessian_operator(x)
        v = torch.rand(self.dim, generator=torch.Generator().manual_seed(0)).to(x).expand_as(x)
        for _ in range(100):
            v = multiply(nn.functional.normalize(v, dim=1, eps=torch.finfo(x.dtype).tiny))
        return 1.05 * v.norm(dim=1)

    def settings(self) -> dict[str, Any]:
        """What defines the problem apart from the rows: the same at every site, and JSON-serializable."""
        return {"objective": type(self).__name__, "dim": self.dim, "dtype": str(self.models.dtype)}

    def identity(self) -> dict[str, Any]:
        """What else a checkpoint compares, to name the difference if this site's data have changed."""
        return {}
