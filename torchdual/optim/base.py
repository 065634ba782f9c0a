"""The face that a method shows to users: a torch optimizer, whose state can be saved and checked."""

import copy
import hashlib
import inspect
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.graph import Graph, as_graph
from torchdual.network import Faults, Network, Traffic
from torchdual.network.dialogue import Dialogue, Question, alongside, asking
from torchdual.network.meter import Size
from torchdual.objectives import LocalModules, Objective
from torchdual.objectives.base import Operator
from torchdual.objectives.centring import Coordinates
from torchdual.optim import formats
from torchdual.optim.method import Iterate, Method, Problem, Start
from torchdual.optim.state import Findings, State
from torchdual.threads import computing

# Torch wraps these to hide them from its compiler, whose import then takes longer than most runs.
_state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)
_load_state_dict = inspect.unwrap(torch.optim.Optimizer.load_state_dict)


def as_objective(objective: Any) -> Objective:
    """Accept an objective, or a list of modules with one for each agent."""
    if isinstance(objective, list | tuple | torch.nn.ModuleList):
        return LocalModules(objective)
    if not isinstance(objective, Objective):
        raise InputError(
            f"a {type(objective).__name__} is not an objective: use Logistic, LeastSquares, "
            "ModuleObjective(module, loss_fn, shards), or a list with one module for each agent"
        )
    return objective


def agree_start(models: Tensor | None) -> Dialogue[bool]:
    """Find out whether all agents at all sites hold one model. None stands for the start that all objectives have."""
    own: str | None = "default"
    if models is not None:
        is_one = bool((models == models[0]).all())
        own = hashlib.sha256(models[0].cpu().numpy().tobytes()).hexdigest()[:16] if is_one else None
    digests = (yield Question({"run:start": own})).words["run:start"]
    return own is not None and set(digests) == {own}


class _Group(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        if key == "lr":
            raise InputError(
                "this optimizer finds its own steps and has no learning rate, so a scheduler has nothing to change: "
                "leave the scheduler out, or use a method with a step, such as td.NIDS"
            )
        raise KeyError(key)


class DecentralizedOptimizer(torch.optim.Optimizer):
    """Drives a ``Method`` over an objective and a graph. A subclass sets ``method`` in ``_build``.

    Attributes:
        working: the objective as the method sees it. It is ``objective``, unless columns had to be centred.
        coordinates: the way between the two.
        memory: the method's state, or None before the first step.
        planned_steps: the iterations that a theorem prescribes, after which ``fit`` ends; otherwise None.
        warm: set it if the models start near the optimum, so that their gradients are a good guess at the multipliers.
        starts_alike: whether ``fit`` has found all agents at one model. If it is None, the first step asks.
        tol: the relative gap that ``fit`` waits for. A method that can prove it on the way does.
    """

    method: Method[Any] = Method()
    planned_steps: int | None = None
    warm = False
    starts_alike: bool | None = None
    tol = 0.0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = computing()(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, objective: Any, graph: Any, *, faults: Faults | None = None, **settings: Any) -> None:
        self.objective = self.working = objective = as_objective(objective)
        self.coordinates = Coordinates()
        self.memory: Any = None
        self._outdated = False
        self._built_for = self._problem_key()
        with objective.sites.together(wait=False):
            graph, self.faults = as_graph(graph, objective.total_agents), faults
            if not isinstance(faults, Faults | None):
                raise InputError(f"faults must be a td.Faults, such as td.Faults(loss=0.1), not {faults!r}")
        super().__init__([objective.models], settings)
        # A subclass may talk to other sites while it sets itself up. What it adds is compared before the first step.
        objective.sites.agree(self._common_settings(graph) if objective.sites.size > 1 else {})
        self.network = Network(graph, objective.sites, objective.agents_per_site, faults=faults)
        self.network.to(objective.models.device, objective.models.dtype)
        self.network.count_earlier_floats(Size.of(objective.models, objective.pooled_floats))
        if objective.own_moments is not None:
            objective.adopt_moments(self.network.pool(objective.own_moments, name="objective:custom moments"))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError("a decentralized optimizer trains its objective's models and takes no other parameters")
        self.param_groups.append(_Group({**self.defaults, **param_group}))

    @property
    def graph(self) -> Graph:
        return self.network.graph

    @property
    def traffic(self) -> Traffic:
        """The rounds, floats and reductions so far."""
        return self.network.traffic

    @property
    def run_state(self) -> dict[str, Any]:
        """The fields of ``memory`` by name; empty before the first step."""
        return vars(self.memory) if self.memory else {}

    @property
    def steps(self) -> int:
        return self.memory.step if self.memory else 0

    @property
    def duals(self) -> Tensor | None:
        """``(n_agents, dim)``: the multipliers ``zᵢ``, which sum to zero over the network; None for a primal method."""
        duals = self.method.duals(self.problem, self.memory) if self.memory else None
        return None if duals is None else self.coordinates.slopes_to_own(duals)

    @property
    def mixing(self) -> str:
        """How agents combine their models: ``"tree"``, ``"gossip"``, or the name of your own mixing."""
        return self.method.mixing

    @property
    def sums_values(self) -> bool:
        """Whether all agents hold one model, and every step has ``findings`` about it."""
        return self.method.sums_values

    @property
    def pools_hessians(self) -> bool:
        """Whether full Hessians travel."""
        return self.method.pools_hessians

    @property
    def problem(self) -> Problem:
        """What the method is given."""
        return Problem(self.working, self.network, self.tol)

    @property
    def iterate(self) -> Iterate:
        """What the stopping rule is given."""
        state = None if self._outdated else self.memory
        return Iterate(self.problem, self.method, state, self._counts(), self.planned_steps is not None)

    def _counts(self) -> State:
        if self.memory:
            return self.memory
        zeros = torch.zeros_like(self.objective.models[:, 0], dtype=torch.long)
        return State(0, zeros, zeros.clone())

    def upcoming_rounds(self) -> int:
        """The rounds that the next step will take."""
        return self.method.upcoming_rounds(self.problem, None if self._outdated else self.memory)

    def findings(self) -> Findings | None:
        """What the last step has learnt of the pooled objective, if the method sums it anyway."""
        return self.iterate.findings()

    def rough_solver(self) -> Operator | None:
        """A rough inverse of the pooled Hessian, from curvature that is shared anyway. Collective."""
        return self.iterate.rough_solver()

    def local_gradient(self, x: Tensor, needed: Tensor | int = 1) -> Tensor:
        """The objective's gradient, counted as a call by each agent that ``needed`` it."""
        return self.problem.gradient(self.memory, x, needed)

    def count_gradient(self, needed: Tensor | int = 1) -> None:
        """Count a gradient that your own mixing has found in another way."""
        self.memory.gradient_calls += needed

    def _build(self) -> None:
        """Set ``method``, when the optimizer is built and whenever its objective has changed."""
        raise NotImplementedError

    def _problem_key(self) -> tuple[Any, ...]:
        return self.objective.revision, self.objective.models.dtype, self.objective.models.device

    def prepare(self) -> None:
        """Catch up with what was done to the objective since the last step: new models, a new penalty. Collective."""
        models = self.objective.models.detach()
        if self._built_for != self._problem_key():
            self._built_for, self._outdated = self._problem_key(), self.memory is not None
            self.network.to(models.device, models.dtype)
            self._build()
        if self.working is not self.objective and (self.memory is None or self._outdated):
            self.working.models.detach().copy_(self.coordinates.to_working(models))

    def publish(self, models: Tensor) -> None:
        """Make ``models``, which are in the working coordinates, the agents' own."""
        self.working.models.detach().copy_(models)
        if self.working is not self.objective:
            self.objective.models.detach().copy_(self.coordinates.to_own(models))

    def compare(self) -> Dialogue[bool]:
        """Have the sites compare their ``settings``, and return whether all agents hold one model."""
        start = agree_start(self.objective.models.detach() if self.sums_values else None)
        return (yield from alongside(start, asking(Question(settings=self.settings()))))[0]

    def _begin(self) -> None:
        alike = self.network.sites.settle(self.compare())[0] if self.starts_alike is None else self.starts_alike
        start = Start(self.working.models.detach().clone(), self._counts(), alike, self.warm or self._outdated)
        previous, self.memory = self.memory, start.counts  # in which a user's mixing counts its first gradients
        try:
            previous, self._outdated = self.method.init(self.problem, start), False
        finally:
            self.memory = previous

    def _advance(self) -> Tensor:
        self.memory, models = self.method.step(self.problem, self.memory)
        self.publish(models)
        self.state[self.objective.models], self.starts_alike = self.run_state, None
        return models

    @torch.no_grad()
    def catch_up(self, most_rounds: float) -> None:
        """Give the models one update for each step so far, within a budget of rounds. Collective.

        On a tree a step proposes a move, and only the next one's sum accepts it.
        """
        while (state := self.iterate.state) and self.method.lags(self.problem, state):
            if self.traffic.rounds + self.upcoming_rounds() > most_rounds:
                break
            self._advance()

    def _read_param_group(self, group: dict[str, Any]) -> None:
        """Take up what was edited in ``param_groups``, or refuse it."""
        for key, value in group.items():
            if (key in self.defaults and value != self.defaults[key]) or (key == "lr" and key not in self.defaults):
                raise InputError(
                    f"param_groups[0][{key!r}] was set to {value!r}, but {type(self).__name__} cannot change it "
                    "during a run: build a new optimizer, which starts from the objective's present models"
                )

    @computing()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run one outer iteration. Gradients come from the objective, so ``closure`` is only evaluated and returned."""
        with torch.no_grad():
            self._read_param_group(self.param_groups[0])
            self.prepare()
            if self.memory is None or self._outdated:
                self._begin()
            models = self._advance()
            self.memory.step += 1
            self.memory.finite_steps += models.sum(1).isfinite()
        with torch.enable_grad():
            return closure() if closure else None

    def settings(self) -> dict[str, Any]:
        """What must be equal at all sites, and between a saved state and the optimizer that loads it."""
        return self._common_settings(self.graph)

    def _common_settings(self, graph: Graph) -> dict[str, Any]:
        method = {"method": type(self).__name__, **self.defaults}
        method.pop("differentiable", None)  # the base class adds it to a loaded or copied optimizer
        method.update({"faults": repr(self.faults)} if self.faults else {})
        return {**method, "agents": graph.n_agents, "graph": graph.fingerprint, **self.objective.settings()}

    def comparable(self, saved: dict[str, Any]) -> dict[str, Any]:
        """``saved`` settings, with this optimizer's own wherever it could go on from that run in spite of them."""
        return saved

    def _follow(self, saved: dict[str, Any], state: dict[str, Any]) -> None:
        """Go on in the way of the run that had the ``saved`` settings and this plain ``state``."""

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, with the models and the counts. ``torch.load(weights_only=True)`` can read it."""
        if self.memory:
            self.state[self.objective.models] = self.memory.to_plain()
        saved = copy.deepcopy(_state_dict(self))
        saved.update(format=formats.FORMAT, settings=self.settings(), traffic=asdict(self.traffic))
        saved.update(models=self.objective.models.detach().clone(), working_models=self.working.models.detach().clone())
        saved["outdated"] = self.memory is not None and (self._outdated or self._built_for != self._problem_key())
        return saved

    @computing()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from ``state_dict``. A state of another method, graph or objective is refused, unchanged."""
        saved = formats.upgrade(state_dict)
        ours, theirs = self.settings(), self.comparable(saved["settings"])
        if changed := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
            details = "; ".join(f"{key} is {theirs.get(key)!r} there and {ours.get(key)!r} here" for key in changed)
            raise InputError(f"the saved state belongs to another run: {details}")
        models, plain = self.objective.models, saved["state"].get(0)
        if saved["models"].shape != models.shape:
            raise InputError(f"the saved models are {tuple(saved['models'].shape)}, not {tuple(models.shape)}")

        # The base class would cast counters to floats. It still runs the load hooks, once the state is in place.
        def restore(_: Any) -> None:
            self.prepare()
            if plain:
                self._follow(saved["settings"], plain)
            self.memory = self.method.state_type.from_plain(plain, models.device) if plain else None
            self.state[models], self._outdated, self.starts_alike = self.run_state, saved["outdated"], None
            self.param_groups[0] = _Group({**self.param_groups[0], **self._fixed_defaults()})
            self.network.settle()
            self.network.traffic = Traffic(**saved["traffic"])
            self.working.models.detach().copy_(saved["working_models"])
            models.detach().copy_(saved["models"])
            # The columns' means may have been weighted otherwise, and the state would then be in other coordinates.
            drift = self.coordinates.to_own(self.working.models.detach()) - models.detach()
            self._outdated |= bool(plain) and bool((drift.abs() > 1e-9 * (1 + models.detach().abs())).any())

        with self.register_load_state_dict_post_hook(restore, prepend=True):
            _load_state_dict(self, {**saved, "state": {}})

    def _fixed_defaults(self) -> dict[str, Any]:
        """The entries of ``param_groups`` that no edit can change."""
        return self.defaults

    def __getstate__(self) -> dict[str, Any]:
        """Unlike the base class, keep the objective and the network. Like it, drop hooks."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_optimizer_")}
