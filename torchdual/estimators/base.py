"""What every estimator does: turn its arguments into a ``ModelSpec``, and a ``Fit`` into its attributes."""

import copy
import os
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from torchdual.checks import whole_number
from torchdual.errors import DataWarning
from torchdual.estimators.drop_in import solver_of
from torchdual.estimators.fitted import FittedModel
from torchdual.estimators.inputs import (
    check_fit_options,
    check_validation,
    from_torch,
    refuse_loader,
    row_offsets,
    row_weights,
)
from torchdual.estimators.jobs import joint_fit
from torchdual.estimators.metadata import agent_names, known_feature_names
from torchdual.estimators.private import fit_privately
from torchdual.fitting.fit import Fit
from torchdual.fitting.fit_model import fit_model
from torchdual.fitting.options import Options, Solver, WarmStart
from torchdual.model.family import Family
from torchdual.model.penalty import Penalty, PenaltyGrid
from torchdual.model.spec import ModelSpec
from torchdual.network import Sites, current_sites
from torchdual.released import upgrade_estimator
from torchdual.rows.allowed import admit_shard
from torchdual.rows.columns import column_names
from torchdual.rows.few_targets import Merges
from torchdual.rows.rows import Rows
from torchdual.threads import computing
from torchdual.training import Status
from torchdual.training.options import RunOptions

MAY_DIFFER = ("log_dir", "verbose", "random_state", "n_jobs", "graph", "oracle", "cv", "tol", "max_rounds", "privacy")
"""The arguments in which sites may differ, or that are compared in another way."""
AS_THEY_ARE = [np.dtype(code) for code in "dfe?" + np.typecodes["AllInteger"]]
"""The dtypes in which rows are read where they lie. Others are converted to the first, float64."""


@dataclass(repr=False, eq=False, kw_only=True)
class DualEstimator(FittedModel, BaseEstimator):
    """The arguments and attributes of all estimators, beside the loss and its penalty.

    An argument that does not go with another, or with the model, is refused by name.

    Args:
        fit_intercept: whether to fit an intercept, which is never penalised.
        site_effects: ``"fixed"`` for a free intercept for each agent, or ``"random"`` for intercepts that are drawn
            from one normal distribution.
        personal_penalty: gives each agent the shared model plus a deviation, with an L2 penalty of this weight in the
            units of the estimator's own. ``"auto"`` chooses it by five folds within each agent's rows.
        n_agents: by default the graph's size, else the number of owners in ``agents=``, else 4.
        graph: a name, a ``Graph``, a PyG ``Data`` or ``edge_index``, a networkx graph or a sparse adjacency matrix.
        tol: the relative gap of the pooled objective to reach at the worst agent's own model.
        max_rounds: the budget of exchanges between neighbours; by default it grows with the graph. Each fit of a
            search has this budget, and a search that it cuts short does not end as converged.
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
        agents_: the owner that each entry of that axis stands for. With site effects or personal models these are
            only this site's agents, ``predict(X, agents=)`` uses their models, and ``coef_`` serves any other agent.
        site_sd_: the standard deviation of random site effects.
        infinite_effects_: with fixed ones, how many agents at all sites have one class only, or no count above zero.
        personal_penalty_: the weight that was given or chosen.
        floats_gathered_: the numbers that were sent for those two and for ``summary``, beside ``result_``'s.
        result_: the status, counts and history of the run.
        graph_: the graph that was used.
        privacy_: after a private fit, the ``epsilon`` and ``delta`` that it spent.
        left_out_: the numbers of the features that a federation's guards have left out. Their coefficients are zero.
    """

    fit_intercept: bool = True
    site_effects: str | None = None
    personal_penalty: float | str | None = None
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
        if current_sites().size > 1:
            state["_sent_by"] = os.getpid()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_estimator(state, {field.name: field.default for field in fields(self)}))

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        if "_sent_by" in vars(self):
            twin._sent_by = vars(self)["_sent_by"]
        return twin

    # What a subclass says

    def _family(self) -> Family:
        """Return the loss that the arguments ask for."""
        raise NotImplementedError

    def _penalty(self) -> Penalty | PenaltyGrid:
        """Return the penalty that the arguments ask for, or those to choose from."""
        raise NotImplementedError

    def _check_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        """Return the features and targets as scikit-learn's namesake would take them."""
        return validate_data(self, X, y, **checks)

    # From the arguments to a fit

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        agents: Any = None,
        offset: Any = None,
        groups: ArrayLike | None = None,
        **fit_options: Any,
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
            groups: ``(rows,)``, for a cross-validated estimator whose ``cv`` is a splitter such as ``GroupKFold``. Each
                site splits its own rows, so a group should lie within one site.
            fit_options: further arguments of ``torchdual.fit``, such as ``validation`` and ``checkpoint_dir``. One that
                the estimator has too, such as ``tol``, overrules the estimator's for this fit.
        """
        if self.privacy is not None:
            by_row = {"sample_weight": sample_weight, "agents": agents, "offset": offset, "groups": groups}
            fit_privately(self, X, y, by_row | fit_options)
            return self

        def attempt(sites: Sites, again: bool) -> Fit:
            with sites.together(wait=False):
                spec = self._spec()
                run = self._run_options(fit_options, again)
                rows = self._rows(X, y, sample_weight, agents, offset, sites)
                check_validation(run.validation, rows)
                options = self._options(run, rows, X.device if isinstance(X, torch.Tensor) else None, sites)
            return fit_model(spec, rows, replace(options, groups=groups))

        sites = current_sites()
        sent_before = copy.copy(sites.tally)
        with joint_fit(sites, vars(self).get("_sent_by")), computing():
            fit = sites.retry(attempt)
        fit.result.run = sites.tally.since(sent_before)
        self._keep(fit)
        if fit.result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt  # or Ctrl-C would end only one fit of a search; the attributes stay
        return self

    def _spec(self) -> ModelSpec:
        return ModelSpec(
            family=self._family(),
            penalty=self._penalty(),
            intercept=self.fit_intercept,
            site_effects=self.site_effects,
            personal_penalty=self.personal_penalty,
            privacy=self.privacy,
            name=type(self).__name__,
        )

    def _rows(self, X: Any, y: Any, sample_weight: Any, agents: Any, offset: Any, sites: Sites) -> Rows:
        refuse_loader(X)
        admit_shard((X, y, sample_weight, offset), sites.guards)
        columns = column_names(X)
        X, y = self._check_data(
            from_torch(X),
            from_torch(y),
            accept_sparse="csr",
            dtype=AS_THEY_ARE,
            ensure_all_finite=False,  # the totals' trip checks that, and can name the agent
            ensure_min_samples=int(sites.size == 1),  # one site among several may have no rows
        )
        weights = row_weights(sample_weight, len(y))
        return Rows(X, y, weights, agents, offsets=row_offsets(offset, len(y)), columns=columns)

    def _run_options(self, fit_options: dict[str, Any], again: bool) -> RunOptions:
        """Return the options of the run. One that is tried ``again``, after a site was lost, resumes if it can."""
        check_fit_options(fit_options)
        arguments = {
            "tol": self.tol,
            "max_rounds": self.max_rounds,
            "max_steps": None if self.max_iter is None else whole_number("max_iter", self.max_iter, 0),
            "log_dir": self.log_dir,
            "progress": self.verbose,
            **fit_options,
            "hparams": {name: getattr(self, name) for name in ("C", "alpha", "l1_ratio") if hasattr(self, name)},
        }
        if again and fit_options.get("checkpoint_dir"):
            arguments["resume"] = True
        return RunOptions(**arguments)

    def _options(self, run: RunOptions, rows: Rows, device: torch.device | None, sites: Sites) -> Options:
        solver = Solver(
            name=solver_of(self.solver),
            mixing=self.mixing,
            oracle=self.oracle,
            faults=self.faults,
            compression=self.compression,
            share_hessians=self.share_hessians,
        )
        return Options(
            graph=self.graph,
            n_agents=self.n_agents,
            random_state=self.random_state,
            solver=solver,
            run=run,
            warm_start=self._warm_start(),
            gather_models=self.gather_models,
            device=device,
            settings=self._settings(rows.offsets is not None) if sites.size > 1 else {},
            feature_names=known_feature_names(self),
            agent_names=agent_names(self),
        )

    def _warm_start(self) -> WarmStart | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        table = np.atleast_2d(self.coef_)
        if self.fit_intercept:
            table = np.c_[table, np.broadcast_to(self.intercept_, len(table))]
        return WarmStart(table, vars(self).get("_site_variance"), vars(self).get("_fold_models"))

    def _settings(self, has_offset: bool) -> dict[str, object]:
        """Return what all sites must have been given alike, in the user's terms."""
        settings: dict[str, object] = {"estimator": type(self).__name__}
        for name, value in self.get_params(deep=False).items():
            if name not in MAY_DIFFER:
                settings[name] = _comparable(value)
        return {
            **settings,
            "graph": self.graph if isinstance(self.graph, str) else "its own object",
            "width": self.n_features_in_,
            "columns": getattr(self, "feature_names_in_", None),
            "an offset": has_offset,
        }

    # From a fit to the attributes

    def _keep(self, fit: Fit) -> None:
        """Set the fitted attributes, and drop those of an earlier fit that this one does not have."""
        self.result_ = fit.result
        self.coef_ = fit.coef
        self.intercept_ = fit.intercept
        self.agents_ = fit.agents
        self.agent_coef_ = fit.agent_coef
        self.agent_intercept_ = fit.agent_intercept
        self.graph_ = fit.graph
        self.inference_ = fit.inference
        self.has_offset_ = fit.has_offset
        self.left_out_ = list(fit.left_out)
        self.floats_gathered_ = fit.floats_gathered
        self.n_iter_ = self._iterations()
        optional = {
            "classes_": fit.classes,
            "n_events_": fit.n_events,
            "personal_penalty_": fit.personal_penalty,
            "site_sd_": fit.site_sd,
            "infinite_effects_": fit.infinite_effects,
            "privacy_": fit.privacy,
            "_site_variance": fit.site_variance,
            "_fold_models": fit.choice.fold_models if fit.choice and self.warm_start else None,
            "_merges": None if fit.merges == Merges() else fit.merges,
        }
        for name, value in optional.items():
            self.__dict__.pop(name, None)
            if value is not None:
                setattr(self, name, value)
        if fit.classes is not None and fit.privacy is None:
            self.n_events_ = fit.n_events  # which is None for more than two classes
        for message in fit.warnings:
            warnings.warn(message, DataWarning, stacklevel=4)

    def _iterations(self) -> int:
        return max(1, self.result_.steps)


def _comparable(argument: object) -> object:
    """Return an argument in a form that does not depend on the process or on the order of a dictionary."""
    if isinstance(argument, dict):
        return sorted(map(str, argument.items()))
    if isinstance(argument, Family):
        numbers = {name: value for name, value in vars(argument).items() if isinstance(value, int | float)}
        return [type(argument).__name__, _comparable(numbers)]
    return argument
