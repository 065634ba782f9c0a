"""What every estimator does: deal rows to agents, train, and keep the models as NumPy arrays."""

import copy
import os
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from torchdual.checks import whole_number
from torchdual.errors import InputError
from torchdual.estimators import inference
from torchdual.estimators.agents import agree_agents, own_agents
from torchdual.estimators.caveats import RowWarning
from torchdual.estimators.drop_in import solver_of
from torchdual.estimators.fitted import FittedModel
from torchdual.estimators.inputs import Agreement, Training, from_torch, row_offsets, row_weights
from torchdual.estimators.jobs import joint_fit
from torchdual.estimators.likelihoods import Likelihood
from torchdual.estimators.separation import separating_columns
from torchdual.estimators.summary import feature_names
from torchdual.estimators.weights import agree_weights
from torchdual.graph import Graph
from torchdual.network import Sites, alone, current_sites
from torchdual.network.dialogue import Dialogue, Question, asking
from torchdual.optim import SOLVERS, DecentralizedOptimizer
from torchdual.optim.base import agree_start
from torchdual.rows.agreement import AgreedRows, Needs, agree_names, agree_totals, read_rows
from torchdual.rows.allowed import admit_shard
from torchdual.rows.columns import column_names, validation_features
from torchdual.rows.few_targets import Merges
from torchdual.rows.rows import Rows
from torchdual.text import listing
from torchdual.threads import computing
from torchdual.training import Result, Status
from torchdual.training.loop import train
from torchdual.training.plan import Options, agree_plan
from torchdual.training.validation import is_by_agent

OWN_CHOICE = ("log_dir", "verbose", "random_state", "n_jobs", "graph", "oracle", "cv", "tol", "max_rounds", "privacy")
"""The arguments in which sites may differ, or that are compared in another way."""
AS_THEY_ARE = [np.dtype(code) for code in "dfe?" + np.typecodes["AllInteger"]]
"""The dtypes in which rows are read where they lie. Others are converted to the first, float64."""


@dataclass(repr=False, eq=False, kw_only=True)
class DualEstimator(FittedModel, BaseEstimator):
    """The arguments and attributes of all estimators, beside those that define the model.

    Args:
        fit_intercept: whether to fit an intercept, which is never penalised.
        n_agents: by default the graph's size, else the number of owners in ``agents=``, else 4.
        graph: a name, a ``Graph``, a PyG ``Data`` or ``edge_index``, a networkx graph or a sparse adjacency matrix.
        tol: the relative gap of the pooled objective to reach at the worst agent's own model.
        max_rounds: the budget of exchanges between neighbours; by default it grows with the graph.
        max_iter: a budget of the optimizer's steps, beside that.
        solver: ``"fgm"`` for ``DualFGM``, or ``"admm"`` for ``ADMM``. scikit-learn's names mean ``"fgm"``.
        mixing: ``"tree"``, ``"gossip"``, or ``"auto"`` for the one with fewer predicted rounds; see ``DualFGM``.
        oracle: what solves each agent's own problem: ``"auto"``, ``"fgm"``, ``"lbfgs"`` or your own ``Oracle``.
        faults: a ``Faults``, to simulate a network that fails.
        compression: whether to send changes in few bits, or the bits for each number, from 4 to 16.
        gather_models: whether every site is sent every agent's own model, which only gossip makes necessary. If not,
            ``agent_coef_`` holds the agreed model for each.
        share_hessians: whether neighbours may learn each other's Hessians, which saves most of the rounds.
        privacy: a ``Privacy``, for a differentially private ``DualLogisticRegression`` or ``DualRidge``.
        warm_start: whether a new ``fit`` starts from the last one's model.
        log_dir: a folder for TensorBoard.
        verbose: whether to draw a progress bar; by default only on a terminal.
        n_jobs: has no effect. A large fit uses as many threads as the limits of torch and of BLAS allow.
        random_state: seeds the dealing of rows and random graphs. The optimum does not depend on it.

    Attributes:
        coef_, intercept_: the agreed model, shaped as in scikit-learn.
        agent_coef_, agent_intercept_: every agent's own model, with one more leading axis.
        agents_: the owner that each entry of that axis stands for.
        floats_gathered_: the numbers that were sent for those two and for ``summary``, beside ``result_``'s.
        result_: the status, counts and history of the run.
        graph_: the graph that was used.
        privacy_: after a private fit, the ``epsilon`` and ``delta`` that it spent.
        left_out_: the numbers of the features that a federation's guards have left out. Their coefficients are zero.
    """

    fit_intercept: bool = True
    n_agents: int | None = None
    graph: Any = "ring"
    tol: float = 1e-8
    max_rounds: int | None = None
    max_iter: int | None = None
    solver: str = "fgm"
    mixing: str = "auto"
    oracle: Any = "auto"
    faults: Any = None
    compression: bool | int | None = None
    gather_models: bool = True
    share_hessians: bool = True
    privacy: Any = None
    warm_start: bool = False
    log_dir: Any = None
    verbose: bool | None = None
    n_jobs: int | None = None
    random_state: Any = 0

    _default_agents: ClassVar[int] = 4
    _deals_rows: ClassVar[bool] = True
    """Whether rows without owners may be dealt at random, because the model does not depend on who has them."""
    _measure: ClassVar[str]
    """What ``score`` is called."""
    _merges = Merges()
    """How a federation's guards have changed this site's targets. It is not stored, as it tells of a few rows."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: vars(self).get(name, value) for name, value in super().get_params(deep).items()}

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if name != "_merges"}
        return {**state, **({"_sent_by": os.getpid()} if current_sites().size > 1 else {})}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a pickle of an earlier release the arguments and attributes that have been added since."""
        added = {field.name: field.default for field in fields(self)}
        if "coef_" in state:
            added.update(floats_gathered_=0, has_offset_=False, left_out_=[])
            added.update(inference_="it was pickled before they were kept: fit it again")
        super().__setstate__({**added, **state})

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        vars(twin).update({name: value for name, value in vars(self).items() if name == "_sent_by"})
        return twin

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        return validate_data(self, X, y, **checks)

    def _needs(self) -> Needs:
        """What the objective asks of its rows."""
        raise NotImplementedError

    def _training_weights(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The rows' weights in the objective, as far as this site can tell them by itself."""
        return weights

    def _doubts(self, y: np.ndarray, offsets: np.ndarray | None) -> list[str]:
        """Warnings about this site's targets and offsets."""
        return []

    def _objective(self, rows: AgreedRows) -> Any:
        raise NotImplementedError

    def _judge(self, scores: np.ndarray, rows: Any) -> Dialogue[dict[str, float]]:
        """The ``score`` over all sites, and any further figures, from this site's ``(rows, outputs)`` scores."""
        raise NotImplementedError

    def _own_score(self, scores: np.ndarray, rows: Any) -> float:
        """The ``score`` of ``_judge`` on these rows alone. A subclass may spare itself the further figures."""
        with alone():
            return Sites().settle(self._judge(scores, rows))[0]["score"]

    def _likelihood(self) -> Likelihood | str:
        """What gives the standard errors, or why there are none."""
        raise NotImplementedError

    def _keep(self, objective: Any, models: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """``(…, dim)`` models as coefficients and intercepts in scikit-learn's shapes."""
        weights, intercepts = objective.unpack(models)
        return weights.cpu().numpy().copy(), intercepts.cpu().numpy().copy()

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, agents: Any = None, offset: Any = None, **fit_options: Any
    ) -> Self:
        """Train over the graph.

        With several sites each calls this with its own rows, and ends with the same fitted estimator. If the number of
        agents is known, a site hosts an even block of them, and ``agents`` holds node numbers in that block. Otherwise
        it hosts one agent, or one for each of its own labels in ``agents``.

        Args:
            X: ``(rows, features)``, as NumPy, SciPy-sparse, pandas or torch.
            y: ``(rows,)``. Least squares also takes ``(rows, targets)``.
            sample_weight: ``(rows,)``; a weight of 2 counts a row twice, except in a Cox model's ties.
            agents: ``(rows,)``, the owner of each row: the names or numbers of the graph's nodes, or any labels, which
                take the nodes in sorted order. Without it, rows are dealt at random.
            offset: ``(rows,)`` or ``(rows, scores)``, added to each row's scores, such as the logarithm of an exposure.
            fit_options: further arguments of ``torchdual.fit``, such as ``validation`` and ``checkpoint_dir``.
        """
        if self.privacy is not None:
            from torchdual.estimators.private import fit_privately  # which imports the subclasses

            fit_privately(self, X, y, dict(sample_weight=sample_weight, agents=agents, offset=offset, **fit_options))
            return self
        self.__dict__.pop("privacy_", None)  # an exact fit has no such guarantee

        def attempt(sites: Sites, again: bool) -> None:
            resumed = {"resume": True} if again and fit_options.get("checkpoint_dir") else {}
            with ExitStack() as stack:
                agreement = self._agree(sites, stack, (X, y, sample_weight, agents, offset), {**fit_options, **resumed})
                objective = self._objective(agreement.facts)
                objective.columns = column_names(X)
                objective = objective.to(X.device) if isinstance(X, torch.Tensor) else objective
                self._train(self._optimizer(objective, agreement.rows.assignment.graph), agreement)

        sent_before = copy.copy((sites := current_sites()).tally)
        with joint_fit(sites, vars(self).get("_sent_by")), computing():
            sites.retry(attempt)
        self.result_.run = sites.tally.since(sent_before)
        if self.result_.status == Status.INTERRUPTED:
            raise KeyboardInterrupt  # or Ctrl-C would end only one fit of a search; the attributes stay
        return self

    def _agree(self, sites: Sites, stack: ExitStack, given: tuple[Any, ...], fit_options: dict[str, Any]) -> Agreement:
        """Check what ``fit`` was ``given``, and settle all with the other sites: first names, and then totals."""
        X, y, sample_weight, agents, offset = given
        with sites.together(wait=False):
            options = Options(**self._limits(), log_dir=self.log_dir, progress=self.verbose, **fit_options)
            admit_shard((X, y, sample_weight, offset), sites.guards)
            columns = column_names(X)
            options.hparams = {name: getattr(self, name) for name in ("C", "alpha", "l1_ratio") if hasattr(self, name)}
            # The totals' trip checks that X is finite, and can name the agent. One site among several may have no rows.
            checks = {"ensure_all_finite": False, "ensure_min_samples": int(sites.size == 1)}
            X, y = self._check_data(from_torch(X), from_torch(y), accept_sparse="csr", dtype=AS_THEY_ARE, **checks)
            if isinstance(options.validation, tuple | list) and not is_by_agent(options.validation):
                validation_features(options.validation[0], columns, X.shape[1])
            weights, offsets, needs = row_weights(sample_weight, len(y)), row_offsets(offset, len(y)), self._needs()
            own = own_agents(self, sites, y, agents, self._default_agents)
            shards = Rows(X, y, self._training_weights(y, weights), own.owners, offsets=offsets, columns=columns)
            data = read_rows(shards, sites, needs, n_agents=len(own.names))
            is_warm = bool(self.warm_start and hasattr(self, "coef_"))
        settings = self._settings(offsets is not None) if sites.size > 1 else {}
        answer, assignment, names, plan, starts_alike = sites.settle(
            asking(Question({"run:warm": is_warm}, settings=settings)),
            agree_agents(self, sites, own),
            agree_names(data, sites, needs),
            agree_plan(options, sites, stack),
            agree_start(torch.from_numpy(self._last_model().reshape(1, -1)) if is_warm else None),
        )
        facts, weighing = assignment.sites.settle(
            agree_totals(data, names, assignment.sites, needs), agree_weights(weights, sites)
        )
        if not facts.total_weight:
            cause = "sample_weight" if getattr(self, "class_weight", None) is None else "sample_weight or class_weight"
            raise InputError(f"{cause} is zero for every row: at least one weight must be above zero")
        self.left_out_ = list(facts.changes.left_out)
        if facts.changes.merges != self._merges:
            self._merges = facts.changes.merges
        rows = Training(X, self._merges.apply(y), weights, offsets, assignment, agents is not None, weighing)
        for doubt in self._doubts(y, offsets):
            warnings.warn(doubt, RowWarning, stacklevel=2)
        facts = replace(facts, sites=facts.sites.agreed())
        return Agreement(rows, facts, plan, starts_alike, any(answer.words["run:warm"]))

    def _optimizer(self, objective: Any, graph: Graph) -> DecentralizedOptimizer:
        names = ("share_hessians", "oracle", "mixing", "faults", "compression")
        return SOLVERS[solver_of(self.solver)](objective, graph, **{name: getattr(self, name) for name in names})

    def _limits(self) -> dict[str, Any]:
        """The arguments of ``fit`` that say when to stop."""
        steps = None if self.max_iter is None else whole_number("max_iter", self.max_iter, 0)
        return {"tol": self.tol, "max_rounds": self.max_rounds, "max_steps": steps}

    def _train(self, optimizer: DecentralizedOptimizer, agreement: Agreement) -> None:
        if self.warm_start and hasattr(self, "coef_"):
            self._start_warm(optimizer.objective)
        optimizer.warm = agreement.is_warm
        self._finish(optimizer, agreement.rows, train(optimizer, agreement.plan, agreement.starts_alike))

    def _finish(self, optimizer: DecentralizedOptimizer, rows: Training, result: Result) -> None:
        """Set the fitted attributes."""
        objective, graph, self.result_ = optimizer.objective, optimizer.graph, result
        self.coef_, self.intercept_ = self._keep(objective, result.model)
        models = result.model.expand(graph.n_agents, -1)
        if self.gather_models and not optimizer.sums_values:
            models = optimizer.network.gather(objective.models.detach(), name="fit:models")
        self.agent_coef_, self.agent_intercept_ = self._keep(objective, models)
        # Steps with a rough form of curvature mix the coordinates, and so bring these to zero only within tol.
        self.coef_[..., self.left_out_] = self.agent_coef_[..., self.left_out_] = 0
        if result.status == Status.NO_OPTIMUM:
            self._name_separation(optimizer)
        self.inference_ = self._infer(optimizer, rows)
        if isinstance(self.inference_, inference.Inference):
            self.inference_.is_dealt = not rows.owners_given and graph.n_agents > rows.assignment.sites.size
        self.floats_gathered_ = optimizer.traffic.total_floats - result.total_floats
        self.graph_, self.agents_, self.has_offset_ = graph, rows.assignment.names, rows.offsets is not None
        self._count_iterations()

    def _count_iterations(self) -> None:
        self.n_iter_ = max(1, self.result_.steps)

    def _name_separation(self, optimizer: DecentralizedOptimizer) -> None:
        by_hessian = self.share_hessians and optimizer.objective.dim <= inference.MOST_PARAMETERS
        columns, names = separating_columns(optimizer, self.result_.model, by_hessian=by_hessian), feature_names(self)
        if columns:
            self.result_.advice += (
                f", or leave out or regroup what separates: {listing(repr(names[k]) for k in columns)}"
            )

    def _infer(self, optimizer: DecentralizedOptimizer, rows: Training) -> inference.Inference | str:
        if isinstance(likelihood := self._likelihood(), str):
            return likelihood
        reason = self._why_no_errors(optimizer.objective)
        return reason or inference.infer(
            optimizer, self.result_.model, likelihood, self.left_out_, weighing=rows.weighing
        )

    def _why_no_errors(self, objective: Any) -> str | None:
        if objective.l1 or objective.l2:
            return "a penalty shrinks the coefficients, so tests would mislead: fit with alpha=0, or C=float('inf')"
        if not self.result_.converged:
            return f"the fit ended as {self.result_.status}: {self.result_.advice}"
        if not self.share_hessians:
            return "they need the pooled Hessian, and share_hessians is off"
        if objective.dim > inference.MOST_PARAMETERS:
            return f"the model has over {inference.MOST_PARAMETERS:,} coefficients"
        return None

    def _settings(self, has_offset: bool) -> dict[str, Any]:
        """What all sites must have been given alike, in the user's terms."""
        settings = {name: value for name, value in self.get_params(deep=False).items() if name not in OWN_CHOICE}
        settings = {name: sorted(map(str, v.items())) if isinstance(v, dict) else v for name, v in settings.items()}
        columns = {"width": self.n_features_in_, "columns": getattr(self, "feature_names_in_", None)}
        graph = self.graph if isinstance(self.graph, str) else "its own object"
        return {"estimator": type(self).__name__, **settings, "graph": graph, **columns, "an offset": has_offset}

    def _last_model(self) -> np.ndarray:
        """``(outputs, width)``: the fitted model, as an objective lays it out."""
        table = np.atleast_2d(self.coef_)
        return np.c_[table, np.broadcast_to(self.intercept_, len(table))] if self.fit_intercept else table

    def _start_warm(self, objective: Any) -> None:
        table = self._last_model()
        if table.shape != (objective.outputs, objective.dim // objective.outputs):
            raise InputError("warm_start needs the features and classes of the last fit: turn it off for new data")
        table = np.where(np.isin(np.arange(table.shape[1]), self.left_out_), 0, table)
        objective.models.detach().copy_(torch.from_numpy(table.flatten()))
