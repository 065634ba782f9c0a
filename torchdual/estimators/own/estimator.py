"""The arguments ``site_effects`` and ``personal_penalty``, for the estimators that take them."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchdual.checks import one_of, positive
from torchdual.errors import DataWarning, InputError
from torchdual.estimators import inference
from torchdual.estimators.base import DualEstimator
from torchdual.estimators.inputs import Agreement, Training
from torchdual.estimators.own import fixed, random
from torchdual.estimators.own.personal import choose_strength
from torchdual.graph import Graph
from torchdual.objectives.linear.objective import LinearObjective
from torchdual.objectives.personal.intercepts import OwnIntercepts
from torchdual.objectives.personal.objective import OwnParameters
from torchdual.objectives.personal.weights import OwnWeights
from torchdual.optim import DecentralizedOptimizer
from torchdual.rows.agreement import Needs
from torchdual.training import Result
from torchdual.training.loop import train

FITTED = ("site_sd_", "infinite_effects_", "personal_penalty_")


@dataclass(repr=False, eq=False, kw_only=True)
class Personalizable(DualEstimator):
    """Lets each agent have an intercept or a whole model of its own, which stays at its site.

    With either argument, ``agents_``, ``agent_coef_`` and ``agent_intercept_`` are those of this site's agents only,
    and ``predict(X, agents=)`` uses them. ``coef_`` and ``intercept_`` are the shared model, for any other agent.

    Args:
        site_effects: ``"fixed"`` for a free intercept for each agent, or ``"random"`` for intercepts that are drawn
            from one normal distribution. For two classes, counts or least squares with one target.
        personal_penalty: gives each agent the shared model plus a deviation, with an L2 penalty of this weight in the
            units of the estimator's own. ``"auto"`` chooses it by five folds within each agent's rows.

    Attributes:
        site_sd_: the standard deviation of random site effects.
        infinite_effects_: with fixed ones, how many agents at all sites have one class only, or no count above zero.
        personal_penalty_: the weight that was given or chosen.
    """

    site_effects: str | None = None
    personal_penalty: float | str | None = None

    @property
    def _has_own_parameters(self) -> bool:
        return self.site_effects is not None or self.personal_penalty is not None

    def _personal_unit(self, total_weight: float) -> float:
        """The weight beside the mean loss of a ``personal_penalty`` of 1."""
        return 1.0

    def _needs(self) -> Needs:
        """Also check the arguments, before anything is sent."""
        if self.site_effects is not None:
            one_of("site_effects, unless it is None,", self.site_effects, ("fixed", "random"))
            if self.personal_penalty is not None:
                raise InputError("a personal model has its own intercept: give `site_effects=` or `personal_penalty=`")
            if not self.fit_intercept:
                raise InputError("site effects are intercepts, so they need a model with an intercept")
            if getattr(self, "power", 0) not in (0, 1):
                raise InputError("`site_effects=` is for logistic, Poisson and least-squares models")
            if self.site_effects == "random" and not self.share_hessians:
                raise InputError("random site effects are estimated from pooled Hessians, which this run may not share")
        elif isinstance(self.personal_penalty, str):
            one_of("personal_penalty, unless it is a number,", self.personal_penalty, ("auto",))
        elif self.personal_penalty is not None:
            positive("personal_penalty", self.personal_penalty)
        return super()._needs()

    def _optimizer(self, objective: Any, graph: Graph) -> DecentralizedOptimizer:
        if not self._has_own_parameters:
            return super()._optimizer(objective, graph)
        optimizer: Any = super()._optimizer(self._with_own_parameters(objective), graph)
        optimizer.spares_work = True  # each gradient of a local solve would take a solve of its own
        return optimizer

    def _with_own_parameters(self, objective: LinearObjective | OwnParameters) -> OwnParameters:
        """A strength that is still to be estimated starts at one unit."""
        if isinstance(objective, OwnParameters):
            return objective
        if self.site_effects is None:
            weight = 1.0 if isinstance(self.personal_penalty, str) else float(self.personal_penalty or 0)
            return OwnWeights(objective, weight * self._personal_unit(objective.total_weight))
        if objective.outputs > 1:
            raise InputError(
                "site effects are for two classes or one target: join classes, or give each agent a model of its own "
                "with `personal_penalty=`"
            )
        return OwnIntercepts(objective, (self.site_effects == "random") / objective.total_weight)

    def _train(self, optimizer: DecentralizedOptimizer, agreement: Agreement) -> None:
        for name in FITTED:
            self.__dict__.pop(name, None)
        objective, rows = optimizer.objective, agreement.rows
        if self._has_own_parameters and not rows.owners_given and rows.assignment.n_own > 1:
            message = "the rows are dealt at random, so an agent's own parameters mean nothing: give `agents=` to fit"
            warnings.warn(message, DataWarning, stacklevel=5)
        if isinstance(objective, OwnWeights):
            unit = self._personal_unit(objective.total_weight)
            if self.personal_penalty == "auto":
                objective.strength = choose_strength(self, optimizer, agreement)
            self.personal_penalty_ = objective.strength / unit
        if self.site_effects != "random":
            super()._train(optimizer, agreement)
            return
        estimate = random.estimate(optimizer, self.left_out_)
        self.site_sd_, optimizer.warm = estimate.site_sd, True
        self._finish(optimizer, rows, estimate.judge(train(optimizer, agreement.plan, starts_alike=True)))
        likelihood = self._likelihood()
        if not (self._why_no_errors(objective) or isinstance(likelihood, str)):
            self.inference_ = estimate.inference(optimizer, self.result_.model, likelihood, rows.weighing)

    def _finish(self, optimizer: DecentralizedOptimizer, rows: Training, result: Result) -> None:
        if not self._has_own_parameters:
            super()._finish(optimizer, rows, result)
            return
        working: Any = optimizer.working
        point = optimizer.coordinates.to_working(result.model)
        # The own parts are the same in both coordinates, and an infinite one could not pass between them.
        models: Tensor = result.model + (working.own_models(point) - point)
        agents = rows.assignment.names[working.first_agent :][: working.n_agents]
        if self.site_effects == "fixed":
            names = self._agent_names(agents)
            result.model, self.infinite_effects_ = fixed.typical_model(optimizer, result.model, models, names)
            models[working.sizes() == 0] = result.model  # an agent without rows is like a new one
        super()._finish(optimizer, rows, result)
        self.agent_coef_, self.agent_intercept_ = self._keep(optimizer.objective, models)
        self.agents_, self.agent_coef_[..., self.left_out_] = agents, 0

    def _agent_names(self, agents: np.ndarray) -> list[str]:
        """What the user calls ``agents``. Those of ``read_sites`` are numbers, whose names are in the metadata."""
        metadata = getattr(self, "metadata_", None)
        names = dict(enumerate(metadata["sites"])) if isinstance(metadata, dict) and "schema" in metadata else {}
        return [str(names.get(agent, agent)) for agent in agents.tolist()]

    def _infer(self, optimizer: DecentralizedOptimizer, rows: Training) -> inference.Inference | str:
        if self.personal_penalty is not None:
            return "a penalty shrinks personal models, so tests would mislead: see `site_effects=`"
        if self.site_effects is None:
            return super()._infer(optimizer, rows)
        if isinstance(likelihood := self._likelihood(), str):
            return likelihood
        if (reason := self._why_no_errors(optimizer.objective)) or self.site_effects == "random":
            return reason or "they come with the estimate of the variance"
        return fixed.infer(
            optimizer, self.result_.model, likelihood, self.left_out_, self.infinite_effects_, rows.weighing
        )

    def _table(self, covariance: str, *options: Any) -> pd.DataFrame:
        if self.site_effects == "random" and (covariance != "model" or "sampling" in options):
            raise InputError("random site effects have model-based errors only: for others use `site_effects='fixed'`")
        found = getattr(self, "inference_", None)
        if self.site_effects == "fixed" and isinstance(found, inference.Inference) and found.collinear:
            try:
                super()._table(covariance, *options)
            except InputError as error:
                hint = "Fixed site effects also absorb each column that is constant within every site"
                raise InputError(f"{error}. {hint}: drop it, or use `site_effects='random'`") from None
        table = super()._table(covariance, *options)
        if self.site_effects is not None:
            table.attrs.update(site_effects=self.site_effects, site_sd=getattr(self, "site_sd_", None))
        return table.iloc[:-1] if self.site_effects == "fixed" else table

    def _own_scores(self, X: Any, agents: Any) -> np.ndarray:
        scores = super()._own_scores(X, agents)
        if agents is None or not self._has_own_parameters:
            return scores
        if len(agents := agents.tolist() if hasattr(agents, "tolist") else list(agents)) != len(scores):
            raise InputError(f"agents must name the owner of each of the {len(scores)} rows, but has {len(agents)}")
        known = {name: place for place, name in enumerate(self.agents_.tolist())}
        # The names of a graph's nodes that are not text or numbers are kept as text.
        places = pd.Series([known.get(n if isinstance(n, str | int | float) else _name(n), -1) for n in agents])
        effects = self.agent_intercept_ - self.intercept_
        effects = np.where(np.isinf(effects), fixed.CERTAIN * np.sign(effects), effects)
        X = X if isinstance(X, np.ndarray) else X.tocsr()
        for place, own in places.groupby(places).indices.items():
            if place >= 0:
                scores[own] = X[own] @ self.agent_coef_[place].T + self.intercept_ + effects[place]
        return scores


def _name(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else str(label)
