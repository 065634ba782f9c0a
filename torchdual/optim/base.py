"""What all decentralized optimizers share: a network, counters, and a state that can be saved and checked."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdual.errors import InputError
from torchdual.graph import Graph, as_graph
from torchdual.network import Network, Traffic
from torchdual.objectives import LocalModules, Objective

if TYPE_CHECKING:
    from torchdual.optim.proximal import Proximal

State = dict[str, Any]
"""All that changes during a run, flat: tensors, numbers and booleans."""

STATE_FORMAT = 1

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


class DecentralizedOptimizer(torch.optim.Optimizer):
    """A method is a first state (:meth:`_start`) and an update (:meth:`_iterate`) that writes ``objective.models``.

    Attributes:
        planned_steps: the iterations that a theorem prescribes, after which ``fit`` ends; otherwise None.
        proximal: the weights and local problems of a method that shares curvature, which the stopping check may
            then pool; otherwise None.
        warm: set it if the models start near the optimum, so that their gradients are a good guess at the multipliers.
    """

    planned_steps: int | None = None
    proximal: "Proximal | None" = None
    warm = False

    def __init__(self, objective: Any, graph: Any, **settings: Any) -> None:
        self.objective = as_objective(objective)
        self.network = self._connect(graph)
        super().__init__([self.objective.models], settings)
        # A subclass may talk to other sites while it sets itself up. What it adds is compared before the first step.
        self.objective.sites.agree(DecentralizedOptimizer.settings(self))

    def _connect(self, graph: Any) -> Network:
        objective = self.objective
        with objective.sites.together(wait=False):
            network = Network(as_graph(graph, objective.total_agents), objective.sites, objective.agents_per_site)
        return network.to(objective.models.device, objective.models.dtype)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError("a decentralized optimizer trains its objective's models and takes no other parameters")
        self.param_groups.append({**self.defaults, **param_group})

    @property
    def graph(self) -> Graph:
        return self.network.graph

    @property
    def traffic(self) -> Traffic:
        """The rounds, floats and reductions so far."""
        return self.network.traffic

    @property
    def run_state(self) -> State:
        """This optimizer's entry of ``state``; empty before the first step."""
        return self.state[self.objective.models]

    @property
    def steps(self) -> int:
        return self.run_state.get("step", 0)

    @property
    def duals(self) -> Tensor | None:
        """``(n_agents, dim)``: the multipliers ``zᵢ``, which sum to zero over the network; None for a primal method."""
        return self.run_state.get("z")

    def upcoming_rounds(self) -> int:
        """The rounds that the next step will take."""
        return 1

    def _start(self, state: State) -> None:
        raise NotImplementedError

    def _iterate(self, state: State) -> Tensor:
        """Advance ``state`` by one iteration and return the agents' new models."""
        raise NotImplementedError

    def local_gradient(self, x: Tensor, needed: Tensor | int = 1) -> Tensor:
        """The objective's gradient, counted as a call by each agent that ``needed`` it."""
        self.run_state["gradient_calls"] += needed
        return self.objective.gradient(x)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run one outer iteration. Gradients come from the objective, so ``closure`` is only evaluated and returned."""
        state, models = self.run_state, self.objective.models
        if not state:
            self.objective.sites.agree(self.settings())
            self.network.to(models.device, models.dtype)
            counter = torch.zeros(len(models), dtype=torch.long, device=models.device)
            state.update(step=0, gradient_calls=counter, finite_steps=counter.clone())
            self._start(state)
        models.copy_(self._iterate(state))
        state["step"] += 1
        state["finite_steps"] += models.sum(1).isfinite()  # tells later where a NaN began
        with torch.enable_grad():
            return closure() if closure else None

    def settings(self) -> dict[str, Any]:
        """What must be equal at all sites, and between a saved state and the optimizer that loads it."""
        method = {"method": type(self).__name__, **self.defaults}
        method.pop("differentiable", None)  # the base class adds it to a loaded or copied optimizer
        return {**method, "agents": self.graph.n_agents, "graph": self.graph.fingerprint, **self.objective.settings()}

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, with the models and the counts. ``torch.load(weights_only=True)`` can read it."""
        saved = copy.deepcopy(_state_dict(self))
        saved.update(format=STATE_FORMAT, settings=self.settings(), traffic=asdict(self.traffic))
        saved["models"] = self.objective.models.detach().clone()
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`. A state of another method, graph or objective is refused, unchanged."""
        if state_dict.get("format") != STATE_FORMAT:
            raise InputError(f"the state has format {state_dict.get('format')!r}; this version reads {STATE_FORMAT}")
        ours, theirs = self.settings(), state_dict["settings"]
        if changed := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
            details = "; ".join(f"{key} is {theirs.get(key)!r} there and {ours.get(key)!r} here" for key in changed)
            raise InputError(f"the saved state belongs to another run: {details}")
        models = self.objective.models
        if state_dict["models"].shape != models.shape:
            raise InputError(f"the saved models are {tuple(state_dict['models'].shape)}, not {tuple(models.shape)}")
        # The base class would cast counters to floats. It still runs the load hooks, once the state is in place.
        state = state_dict["state"].get(0, {})
        state = {key: v.to(models.device, copy=True) if isinstance(v, Tensor) else v for key, v in state.items()}

        def restore(_: Any) -> None:
            self.state[models] = state
            self.network.traffic = Traffic(**state_dict["traffic"])
            models.detach().copy_(state_dict["models"])

        with self.register_load_state_dict_post_hook(restore, prepend=True):
            _load_state_dict(self, {**state_dict, "state": {}})

    def __getstate__(self) -> dict[str, Any]:
        """Unlike the base class, keep the objective and the network. Like it, drop hooks."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_optimizer_")}
