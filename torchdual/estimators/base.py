"""What every estimator does: deal rows to agents, train, and keep the models as NumPy arrays."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import nn

from torchdual.checks import one_of, whole_number
from torchdual.data.splits import deal, group
from torchdual.errors import InputError
from torchdual.graph import Graph, as_graph
from torchdual.network import Sites, current_sites
from torchdual.objectives.linear import LinearObjective
from torchdual.objectives.shards import as_matrix
from torchdual.optim import SOLVERS
from torchdual.text import listing
from torchdual.training import Status, fit

DEFAULT_AGENTS = 4


def _from_torch(array: Any) -> Any:
    return as_matrix(array) if isinstance(array, torch.Tensor) else array


@dataclass(repr=False, eq=False, kw_only=True)
class DualEstimator(BaseEstimator):
    """The arguments and attributes of all estimators, beside those that define the model.

    Args:
        fit_intercept: whether to fit an intercept, which is never penalised.
        n_agents: by default the graph's size, else the number of owners in ``agents=``, else 4.
        graph: a name, a ``Graph``, a PyG ``Data`` or ``edge_index``, a networkx graph or a sparse adjacency matrix.
        tol: the relative gap of the pooled objective to reach at the worst agent's own model.
        max_rounds: the budget of exchanges between neighbours; by default it grows with the graph.
        solver: ``"fgm"`` for :class:`DualFGM`, or ``"admm"`` for :class:`ADMM`.
        mixing: ``"tree"``, ``"gossip"``, or ``"auto"`` for the one with fewer predicted rounds; see :class:`DualFGM`.
        oracle: what solves each agent's own problem: ``"auto"``, ``"fgm"``, ``"lbfgs"`` or your own :class:`Oracle`.
        gather_models: whether every site is sent every agent's own model, which only gossip makes necessary. If not,
            ``agent_coef_`` holds the agreed model for each.
        share_hessians: whether neighbours may learn each other's Hessians, which saves most of the rounds.
        warm_start: whether a new ``fit`` starts from the last one's model.
        log_dir: a folder for TensorBoard.
        verbose: whether to draw a progress bar; by default only on a terminal.
        random_state: seeds the dealing of rows and random graphs. The optimum does not depend on it.

    Attributes:
        coef_, intercept_: the agreed model, shaped as in scikit-learn.
        agent_coef_, agent_intercept_: every agent's own model, with one more leading axis.
        agents_: the owner that each entry of that axis stands for.
        floats_gathered_: the numbers that were sent for those two, which ``result_`` does not count.
        result_: the status, counts and history of the run.
        graph_: the graph that was used.
    """

    fit_intercept: bool = True
    n_agents: int | None = None
    graph: Any = "ring"
    tol: float = 1e-8
    max_rounds: int | None = None
    solver: str = "fgm"
    mixing: str = "auto"
    oracle: Any = "auto"
    gather_models: bool = True
    share_hessians: bool = True
    warm_start: bool = False
    log_dir: Any = None
    verbose: bool | None = None
    random_state: Any = 0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _weigh(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Check the targets, and return the rows' final weights."""
        return weights

    def _objective(self, shards: list[tuple[Any, ...]], total_weight: float, sites: Sites) -> LinearObjective:
        raise NotImplementedError

    def _keep(self, objective: LinearObjective, models: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """``(…, dim)`` models as coefficients and intercepts in scikit-learn's shapes."""
        weights, intercepts = objective.unpack(models)
        return weights.cpu().numpy().copy(), intercepts.cpu().numpy().copy()

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, agents: Any = None, **fit_options: Any) -> Self:
        """Train over the graph.

        Under a process group every site calls this with its own rows, and ends with the same fitted estimator. If the
        number of agents is known, a site hosts an even block of them, and ``agents`` holds node numbers in that block.
        Otherwise it hosts one agent, or one for each of its own labels in ``agents``.

        Args:
            X: ``(rows, features)``, as NumPy, SciPy-sparse, pandas or torch.
            y: ``(rows,)``.
            sample_weight: ``(rows,)``; a weight of 2 counts a row twice.
            agents: ``(rows,)``, the owner of each row: node numbers of the graph, or any labels, which take the
                nodes in sorted order. Without it, rows are dealt at random.
            fit_options: further arguments of :func:`torchdual.fit`, such as ``validation`` and ``checkpoint_dir``.
        """
        device, sites = X.device if isinstance(X, torch.Tensor) else None, current_sites()
        with sites.together(wait=False):
            # The objective checks that X is finite, and can name the agent. One site among several may have no rows.
            checks = {"ensure_all_finite": False, "ensure_min_samples": int(sites.size == 1)}
            X, y = validate_data(self, _from_torch(X), _from_torch(y), accept_sparse="csr", dtype=np.float64, **checks)
            weights = self._weigh(y, _row_weights(sample_weight, len(y)))
        self._compare_settings(sites, y)
        graph, names, n_own, owners, sites = self._assign(sites, y, agents)
        if not (total_weight := float(sites.sum(torch.tensor(weights.sum())))):
            raise InputError("sample_weight is zero for every row: at least one weight must be above zero")
        objective = self._objective(group(owners, n_own, X, y, weights), total_weight, sites).to(device)
        optimizer = SOLVERS[one_of("solver", self.solver, SOLVERS)](
            objective, graph, share_hessians=self.share_hessians, oracle=self.oracle, mixing=self.mixing
        )
        if self.warm_start and hasattr(self, "coef_"):
            self._start_warm(objective)
            optimizer.warm = True
        options = {"tol": self.tol, "max_rounds": self.max_rounds, "log_dir": self.log_dir, "progress": self.verbose}
        self.result_ = fit(optimizer, **options, **fit_options)
        self.coef_, self.intercept_ = self._keep(objective, self.result_.model)
        models = self.result_.model.expand(graph.n_agents, -1)
        if self.gather_models and not optimizer.sums_values:
            models = optimizer.network.gather(objective.models.detach())
        self.agent_coef_, self.agent_intercept_ = self._keep(objective, models)
        self.floats_gathered_ = optimizer.traffic.total_floats - self.result_.total_floats
        self.graph_, self.agents_, self.n_iter_ = graph, names, max(1, self.result_.steps)
        if self.result_.status == Status.INTERRUPTED:
            raise KeyboardInterrupt  # or Ctrl-C would end only one fit of a search; the attributes stay
        return self

    def _compare_settings(self, sites: Sites, y: np.ndarray) -> None:
        """Compare what each site was given, to report a difference in the user's terms."""
        if sites.size == 1:
            return
        own_choice = ("log_dir", "verbose", "random_state", "graph", "oracle")  # the graph is compared when built
        settings = {name: value for name, value in self.get_params(deep=False).items() if name not in own_choice}
        settings = {name: sorted(map(str, v.items())) if isinstance(v, dict) else v for name, v in settings.items()}
        columns = {"width": self.n_features_in_, "columns": getattr(self, "feature_names_in_", None)}
        graph = self.graph if isinstance(self.graph, str) else "its own object"
        settings = {"estimator": type(self).__name__, **settings, "graph": graph, **columns}
        kind = None if not len(y) else "text" if isinstance(y[0], str) else "numbers"
        kinds = sites.share(kind, settings)
        if "text" in kinds and "numbers" in kinds:
            raise InputError(
                f"site {kinds.index('text')} has text labels, but site {kinds.index('numbers')} has numbers"
            )

    def _assign(self, sites: Sites, y: np.ndarray, agents: Any) -> tuple[Graph, np.ndarray, int, np.ndarray, Sites]:
        """The graph, each node's owner, how many nodes are here, which has each row, and the sites on that graph."""
        with sites.together(wait=False):
            seed = self.random_state
            seed = int(seed if isinstance(seed, int | np.integer) else check_random_state(seed).randint(2**31))
            graph = None if isinstance(self.graph, str) else as_graph(self.graph, self.n_agents)
            size = graph.n_agents if graph else self.n_agents
            nodes = None if size is None else sites.block(whole_number("n_agents", size))
            if agents is None:
                names = np.array(nodes or (range(DEFAULT_AGENTS) if sites.size == 1 else [sites.rank]))
                owners = deal(y, len(names), seed=seed)
            else:
                names, owners = _owners(as_matrix(agents), len(y), nodes, sites.size > 1)
        if sites.size == 1:
            return graph or as_graph(self.graph, len(names), seed=seed), names, len(names), owners, sites
        seeds, lists = zip(*sites.share([seed, names], {"graph": graph and graph.fingerprint}), strict=True)
        everyone = np.array([name for own in lists for name in own])
        graph = graph or as_graph(self.graph, len(everyone), seed=seeds[0])
        return graph, everyone, len(names), owners, sites.along(graph, [len(own) for own in lists])

    def _start_warm(self, objective: LinearObjective) -> None:
        table = np.atleast_2d(self.coef_)
        table = np.c_[table, np.broadcast_to(self.intercept_, len(table))] if self.fit_intercept else table
        if table.shape != (objective.outputs, objective.rows.width):
            raise InputError("warm_start needs the features and classes of the last fit: turn it off for new data")
        objective.models.detach().copy_(torch.from_numpy(table.flatten()))

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, _from_torch(X), accept_sparse=("csr", "csc"), reset=False)
        return X @ self.coef_.T + self.intercept_

    def to_linear(self, dtype: torch.dtype = torch.float64) -> nn.Linear:
        """The agreed model as an ``nn.Linear`` whose outputs are the decision function, or the prediction."""
        check_is_fitted(self)
        weight = torch.tensor(np.atleast_2d(self.coef_))
        layer = nn.Linear(weight.shape[1], len(weight), bias=self.fit_intercept, dtype=dtype)
        bias = {"bias": torch.tensor(np.atleast_1d(self.intercept_))} if self.fit_intercept else {}
        layer.load_state_dict({"weight": weight, **bias})
        return layer


def _row_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    weights = np.ones(n_rows) if sample_weight is None else as_matrix(sample_weight).astype(np.float64)
    weights = np.full(n_rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight must have the shape {(n_rows,)}, not {weights.shape}")
    if not (usable := np.isfinite(weights) & (weights >= 0)).all():
        row = int(usable.argmin())
        raise InputError(f"sample_weight must be finite and not negative, but is {weights[row]} in row {row}")
    return weights


def _owners(agents: np.ndarray, n_rows: int, nodes: range | None, spread: bool) -> tuple[np.ndarray, np.ndarray]:
    if agents.shape != (n_rows,):
        raise InputError(f"agents must name the owner of each of the {n_rows} rows, but has the shape {agents.shape}")
    try:
        names, owners = np.unique(agents, return_inverse=True)
    except TypeError as error:
        raise InputError(
            f"the owners in agents must all be numbers or all be text, with none missing: {error}"
        ) from None
    if names.dtype.kind == "f" and np.isnan(names).any():
        raise InputError(f"agents is NaN in row {int(np.isnan(agents).argmax())}: every row needs an owner")
    numbered = names.dtype.kind in "iuf"
    if nodes is None or (len(names) == len(nodes) and not (spread and numbered)):
        return names, owners
    if numbered and np.isin(names, nodes).all():
        return np.array(nodes), agents.astype(int) - nodes.start
    if spread:
        raise InputError(
            f"this site hosts the nodes {nodes[0]} to {nodes[-1]}, but agents names {listing(names)}: "
            "give each site the rows of its own nodes"
        )
    raise InputError(
        f"agents names {len(names)} owners but the graph has {len(nodes)} nodes: "
        f"give one owner a node, or node numbers from 0 to {nodes[-1]}"
    )
