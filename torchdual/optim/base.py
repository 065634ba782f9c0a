"""The base of all optimizers: a ``torch.optim.Optimizer`` that drives a ``Method``, and saves and loads its state.

A *collective* call talks to other sites, so every site must make it at the same point.
"""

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
from torchdual.optim.method import Iterate, Method, NetworkProblem, Start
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
    digest: str | None
    if models is None:
        digest = "default"
    elif (models == models[0]).all():
        digest = hashlib.sha256(models[0].cpu().numpy().tobytes()).hexdigest()[:16]
    else:
        digest = None
    answer = yield Question({"run:start": digest})
    return digest is not None and set(answer.words["run:start"]) == {digest}


class _ParamGroup(dict[str, Any]):
    """A parameter group that tells a learning-rate scheduler why it has no ``lr``."""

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
        coordinates: maps the user's parameters to the centred ones that the method works in, and back.
        memory: the method's state, or None before the first step.
        planned_steps: the iterations that a theorem prescribes, after which ``fit`` ends; otherwise None.
        warm: set it if the models start near the optimum, so that their gradients are a good guess at the multipliers.
            ``DualFGM`` and ``ADMM`` start from zero instead if the models turn out to be clearly worse than that.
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
        # Constructors do numerical work too, so they get the same threads as a step.
        if "__init__" in vars(cls):
            cls.__init__ = computing()(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, objective: Any, graph: Any, *, faults: Faults | None = None, **settings: Any) -> None:
        objective = as_objective(objective)
        self.objective = objective
        self.working = objective
        self.faults = faults
        self.coordinates = Coordinates()
        self.memory: Any = None
        self._outdated = False  # whether ``memory`` belongs to an objective that has changed since
        self._built_for = self._problem_key()
        with objective.sites.together(wait=False):
            graph = as_graph(graph, objective.total_agents)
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
        self.param_groups.append(_ParamGroup({**self.defaults, **param_group}))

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
        if not self.memory:
            return None
        duals = self.method.duals(self.problem, self.memory)
        if duals is None:
            return None
        return self.coordinates.slopes_to_own(duals)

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
    def problem(self) -> NetworkProblem:
        """The working objective, the network and the tolerance, which the method is given in each call."""
        return NetworkProblem(self.working, self.network, self.tol)

    @property
    def iterate(self) -> Iterate:
        """The run as the stopping rule sees it."""
        is_planned = self.planned_steps is not None
        return Iterate(self.problem, self.method, self._current_state, self._counts(), is_planned)

    @property
    def _current_state(self) -> State | None:
        """The method's state, or None if it has yet to start on the present objective."""
        return None if self._outdated else self.memory

    def _counts(self) -> State:
        """Return a state that holds the steps and gradient calls so far, which go on when the objective changes."""
        if self.memory:
            return self.memory
        zeros = torch.zeros_like(self.objective.models[:, 0], dtype=torch.long)
        return State(step=0, gradient_calls=zeros, finite_steps=zeros.clone())

    def upcoming_rounds(self) -> int:
        """The rounds that the next step will take."""
        return self.method.upcoming_rounds(self.problem, self._current_state)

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

    def _problem_key(self) -> tuple[object, ...]:
        """Return a value that changes whenever the method has to be built again."""
        return self.objective.revision, self.objective.models.dtype, self.objective.models.device

    def prepare(self) -> None:
        """Catch up with what was done to the objective since the last step: new models, a new penalty. Collective."""
        models = self.objective.models.detach()
        if self._built_for != self._problem_key():
            self._built_for = self._problem_key()
            self._outdated = self.memory is not None
            self.network.to(models.device, models.dtype)
            self._build()
        if self.working is not self.objective and self._current_state is None:
            self.working.models.detach().copy_(self.coordinates.to_working(models))

    def publish(self, models: Tensor) -> None:
        """Write ``models``, which are in the working coordinates, to the objective's parameters."""
        self.working.models.detach().copy_(models)
        if self.working is not self.objective:
            self.objective.models.detach().copy_(self.coordinates.to_own(models))

    def compare(self) -> Dialogue[bool]:
        """Have the sites compare their ``settings``, and return whether all agents hold one model."""
        # Only a method that keeps all agents at one model needs to know.
        models = self.objective.models.detach() if self.sums_values else None
        starts_alike, _ = yield from alongside(agree_start(models), asking(Question(settings=self.settings())))
        return starts_alike

    def _begin(self) -> None:
        """Have the method make its first state, from the present models. Collective."""
        alike = self.starts_alike
        if alike is None:
            alike = self.network.sites.settle(self.compare())[0]
        models = self.working.models.detach().clone()
        start = Start(models, self._counts(), alike, warm=self.warm or self._outdated)
        previous = self.memory
        self.memory = start.counts  # a user's mixing counts its first gradients here
        try:
            self.memory = self.method.init(self.problem, start)
        except BaseException:
            self.memory = previous
            raise
        self._outdated = False

    def _advance(self) -> Tensor:
        """Take one step of the method, and return the agents' models in the working coordinates."""
        self.memory, models = self.method.step(self.problem, self.memory)
        self.publish(models)
        self.state[self.objective.models] = self.run_state
        self.starts_alike = None
        return models

    @torch.no_grad()
    def catch_up(self, most_rounds: float) -> None:
        """Give the models one update for each step so far, within a budget of rounds. Collective.

        On a tree a step proposes a move, and only the next one's sum accepts it.
        """
        while self._current_state is not None and self.method.lags(self.problem, self.memory):
            if self.traffic.rounds + self.upcoming_rounds() > most_rounds:
                break
            self._advance()

    def _read_param_group(self, group: dict[str, Any]) -> None:
        """Take up what was edited in ``param_groups``, or refuse it."""
        for key, value in group.items():
            was_changed = key in self.defaults and value != self.defaults[key]
            is_foreign_rate = key == "lr" and key not in self.defaults
            if was_changed or is_foreign_rate:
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
            if self._current_state is None:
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
        if self.faults:
            method["faults"] = repr(self.faults)
        return {**method, "agents": graph.n_agents, "graph": graph.fingerprint, **self.objective.settings()}

    def comparable(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Return the ``saved`` settings without the differences that need not keep this optimizer from going on."""
        return saved

    def _rebuild_as_saved(self, saved: dict[str, Any], state: dict[str, Any]) -> None:
        """Repeat the choices of the run that had the ``saved`` settings and this plain ``state``."""

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, with the models and the counts. ``torch.load(weights_only=True)`` can read it."""
        if self.memory:
            self.state[self.objective.models] = self.memory.to_plain()
        saved = copy.deepcopy(_state_dict(self))
        saved.update(
            format=formats.FORMAT,
            settings=self.settings(),
            traffic=asdict(self.traffic),
            models=self.objective.models.detach().clone(),
            working_models=self.working.models.detach().clone(),
            outdated=self.memory is not None and (self._outdated or self._built_for != self._problem_key()),
        )
        return saved

    @computing()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from ``state_dict``. A state of another method, graph or objective is refused, unchanged."""
        saved = formats.upgrade(state_dict)
        self._refuse_other_run(saved)
        # The base class would cast counters to floats, so it gets no state. It still runs the user's load hooks, and
        # this one goes first, so that they find the state in place.
        with self.register_load_state_dict_post_hook(lambda _: self._restore(saved), prepend=True):
            _load_state_dict(self, {**saved, "state": {}})

    def _refuse_other_run(self, saved: dict[str, Any]) -> None:
        here = self.settings()
        there = self.comparable(saved["settings"])
        changed = [key for key in {**here, **there} if here.get(key) != there.get(key)]
        if changed:
            details = "; ".join(f"{key} is {there.get(key)!r} there and {here.get(key)!r} here" for key in changed)
            raise InputError(f"the saved state belongs to another run: {details}")
        shape = self.objective.models.shape
        if saved["models"].shape != shape:
            raise InputError(f"the saved models are {tuple(saved['models'].shape)}, not {tuple(shape)}")

    def _restore(self, saved: dict[str, Any]) -> None:
        """Take over the method's state, the traffic and the models from a ``state_dict`` of the current format."""
        models = self.objective.models.detach()
        plain_state = saved["state"].get(0)
        self.prepare()
        if plain_state:
            self._rebuild_as_saved(saved["settings"], plain_state)
            self.memory = self.method.state_type.from_plain(plain_state, models.device)
        else:
            self.memory = None
        self.state[self.objective.models] = self.run_state
        self._outdated = saved["outdated"]
        self.starts_alike = None
        self.param_groups[0] = _ParamGroup({**self.param_groups[0], **self._fixed_defaults()})
        self.network.settle()
        self.network.traffic = Traffic(**saved["traffic"])
        self.working.models.detach().copy_(saved["working_models"])
        models.copy_(saved["models"])

        # The columns' means may have been weighted otherwise, and the state would then be in other coordinates.
        drift = self.coordinates.to_own(self.working.models.detach()) - models
        if plain_state and (drift.abs() > 1e-9 * (1 + models.abs())).any():
            self._outdated = True

    def _fixed_defaults(self) -> dict[str, Any]:
        """The entries of ``param_groups`` that no edit can change."""
        return self.defaults

    def __getstate__(self) -> dict[str, Any]:
        """Unlike the base class, keep the objective and the network. Like it, drop hooks."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_optimizer_")}
