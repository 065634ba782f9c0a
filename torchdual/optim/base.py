"""What all decentralized optimizers share: a network, counters, and a state that can be saved and checked."""

import copy
import hashlib
import inspect
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.graph import Graph, as_graph
from torchdual.network import Faults, Network, Traffic
from torchdual.network.meter import Size
from torchdual.objectives import LocalModules, Objective
from torchdual.objectives.base import Operator
from torchdual.objectives.centring import Coordinates
from torchdual.optim import formats
from torchdual.optim.state import DualState, Findings, State
from torchdual.threads import computing

S = TypeVar("S", bound=State)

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


def _fingerprint(models: Tensor) -> str | None:
    """Of the one model that all rows hold, if they do."""
    return hashlib.sha256(models[0].cpu().numpy().tobytes()).hexdigest()[:16] if (models == models[0]).all() else None


class _Group(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        if key == "lr":
            raise InputError(
                "this optimizer finds its own steps and has no learning rate, so a scheduler has nothing to change: "
                "leave the scheduler out, or use a method with a step, such as td.NIDS"
            )
        raise KeyError(key)


class DecentralizedOptimizer(torch.optim.Optimizer, Generic[S]):
    """A method is a type of state, its first value (``_start``) and an update (``_iterate``).

    Attributes:
        working: the objective as the method sees it. It is ``objective``, unless columns had to be centred.
        coordinates: the way between the two.
        memory: the typed state, or None before the first step.
        mixing: ``"tree"`` or ``"gossip"``, the way in which agents combine their models.
        planned_steps: the iterations that a theorem prescribes, after which ``fit`` ends; otherwise None.
        pools_hessians: whether full Hessians travel anyway, so that the stopping rule may sum them.
        sums_values: whether every step has ``findings``.
        warm: set it if the models start near the optimum, so that their gradients are a good guess at the multipliers.
        starts_alike: whether ``compare`` found all agents at one model. None once that is out of date.
        surveyed: whether the objective has been given its pooled moments.
        spares_work: set it if local work is dearer than rounds. A tree then leaves out its local solves.
        tol: the relative gap that ``fit`` waits for. A method that can prove it on the way does.
    """

    state_type: type[S]
    mixing = "gossip"
    planned_steps: int | None = None
    pools_hessians = False
    sums_values = False
    warm = spares_work = False
    starts_alike: bool | None = None
    tol = 0.0
    _surveys_late = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = computing()(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, objective: Any, graph: Any, *, faults: Faults | None = None, **settings: Any) -> None:
        self.objective = self.working = objective = as_objective(objective)
        self.coordinates = Coordinates()
        self.memory: S | None = None
        self._outdated = False
        self._built_for = self._problem()
        with objective.sites.together(wait=False):
            graph, self.faults = as_graph(graph, objective.total_agents), faults
            if not isinstance(faults, Faults | None):
                raise InputError(f"faults must be a td.Faults, such as td.Faults(loss=0.1), not {faults!r}")
        super().__init__([objective.models], settings)
        # A subclass may talk to other sites while it sets itself up. What it adds is compared before the first step.
        objective.sites.agree(self._common_settings(graph) if objective.sites.size > 1 else {})
        self.network = Network(graph, objective.sites, objective.agents_per_site, faults=faults)
        if objective.pooled_floats:
            self.network.count_earlier_sum(Size.of(objective.models, objective.pooled_floats))
        self.network.to(objective.models.device, objective.models.dtype)
        self.surveyed = objective.own_moments is None
        if not self._surveys_late:
            self._pool_moments()

    def _pool_moments(self) -> None:
        if not self.surveyed and (own := self.objective.own_moments) is not None:
            self.network.count_earlier_sum(Size.of(own))  # set-up, which ``reductions`` leaves out
            self.objective.adopt_moments(self.network.sites.sum(own))
        self.surveyed = True

    def survey(self) -> None:
        """Settle ``working`` now, if that was left to the first step. Collective."""
        if not self.surveyed:
            self._pool_moments()
            self._build()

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
        return self.coordinates.slopes_to_own(self.memory.z) if isinstance(self.memory, DualState) else None

    def upcoming_rounds(self) -> int:
        """The rounds that the next step will take."""
        return 1

    def findings(self) -> Findings | None:
        """What the last step has learnt of the pooled objective, if the method sums it anyway."""
        return None

    def rough_solver(self) -> Operator | None:
        """A rough inverse of the pooled Hessian, from curvature that is shared anyway. Collective."""
        return None

    def _build(self) -> None:
        """Derive again what the method keeps of its objective, which has changed."""

    def _start(self, state: S) -> None:
        raise NotImplementedError

    def _iterate(self, state: S) -> Tensor:
        """Advance ``state`` by one iteration and return the agents' new models, in the working coordinates."""
        raise NotImplementedError

    def local_gradient(self, x: Tensor, needed: Tensor | int = 1) -> Tensor:
        """The objective's gradient, counted as a call by each agent that ``needed`` it."""
        self.count_gradient(needed)
        return self.working.gradient(x)

    def count_gradient(self, needed: Tensor | int = 1) -> None:
        assert self.memory is not None
        self.memory.gradient_calls += needed

    def _problem(self) -> tuple[Any, ...]:
        return self.objective.revision, self.objective.models.dtype, self.objective.models.device

    def prepare(self) -> None:
        """Catch up with what was done to the objective since the last step: new models, a new penalty. Collective."""
        models = self.objective.models.detach()
        if self._built_for != self._problem():
            self._built_for, self._outdated = self._problem(), self.memory is not None
            self.network.to(models.device, models.dtype)
            self._build()
        if self.working is not self.objective and (self.memory is None or self._outdated):
            self.working.models.detach().copy_(self.coordinates.to_working(models))

    def publish(self, models: Tensor) -> None:
        """Make ``models``, which are in the working coordinates, the agents' own."""
        self.working.models.detach().copy_(models)
        if self.working is not self.objective:
            self.objective.models.detach().copy_(self.coordinates.to_own(models))

    def compare(self, word: Any = None, **rules: Any) -> list[Any]:
        """Every site's ``word``. The same trip compares ``settings``, ``rules`` and where agents start. Collective."""
        start = _fingerprint(self.objective.models.detach()) if self.sums_values else None
        words, starts = zip(*self.network.share([word, start], {**self.settings(), **rules}), strict=True)
        self.starts_alike = start is not None and set(starts) == {start}
        return list(words)

    def _begin(self) -> S:
        if self.starts_alike is None:
            self.compare()
        counter = torch.zeros_like(self.objective.models[:, 0], dtype=torch.long)
        past = self.memory or State(0, counter, counter.clone())
        self.memory = state = self.state_type(past.step, past.gradient_calls, past.finite_steps, centred=True)
        self.warm, self._outdated = self.warm or self._outdated, False
        self._start(state)
        return state

    def _finish_survey(self, moments: Tensor) -> None:
        """The moments have travelled beside the first step. If they call for other coordinates, begin again in them."""
        self.objective.adopt_moments(moments)
        self.surveyed = True
        self._build()
        self._outdated = self.working is not self.objective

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
            state = self._begin() if self.memory is None or self._outdated else self.memory
            own = None if self.surveyed else self.objective.own_moments
            moments = None if own is None else self.network.start_sum(own)
            self.publish(models := self._iterate(state))
            state.step += 1
            state.finite_steps += models.sum(1).isfinite()
            self.state[self.objective.models], self.starts_alike = self.run_state, None
            if moments:
                self._finish_survey(self.network.finish_sum(moments))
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

    def _follow(self, saved: dict[str, Any], centred: bool) -> None:
        """Go on in the way of the run that had the ``saved`` settings."""

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, with the models and the counts. ``torch.load(weights_only=True)`` can read it."""
        if self.memory:
            self.state[self.objective.models] = self.memory.to_plain()
        saved = copy.deepcopy(_state_dict(self))
        saved.update(format=formats.FORMAT, settings=self.settings(), traffic=asdict(self.traffic))
        saved.update(models=self.objective.models.detach().clone(), working_models=self.working.models.detach().clone())
        saved["outdated"] = self.memory is not None and (self._outdated or self._built_for != self._problem())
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
                self.survey()
                self._follow(saved["settings"], plain.get("centred", False))
            self.memory = self.state_type.from_plain(plain, models.device) if plain else None
            self.state[models], self._outdated, self.starts_alike = self.run_state, saved["outdated"], None
            self.param_groups[0] = _Group({**self.param_groups[0], **self._fixed_defaults()})
            self.network.settle()
            self.network.traffic = Traffic(**saved["traffic"])
            self.working.models.detach().copy_(saved["working_models"])
            models.detach().copy_(saved["models"])

        with self.register_load_state_dict_post_hook(restore, prepend=True):
            _load_state_dict(self, {**saved, "state": {}})

    def _fixed_defaults(self) -> dict[str, Any]:
        """The entries of ``param_groups`` that no edit can change."""
        return self.defaults

    def _discard(self) -> None:
        """Free the rows and matrices now. The parts refer back to this object, so the collector would come late."""
        vars(self).clear()

    def __getstate__(self) -> dict[str, Any]:
        """Unlike the base class, keep the objective and the network. Like it, drop hooks."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_optimizer_")}
