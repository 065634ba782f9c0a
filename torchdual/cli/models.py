"""From the model's flags to an estimator."""

import math
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from torchdual import estimators
from torchdual.data.formulas.terms import Terms
from torchdual.data.tables.cells import key
from torchdual.data.target import Target
from torchdual.errors import InputError
from torchdual.network import Faults
from torchdual.text import listing


class Model(NamedTuple):
    estimator: Any
    flags: tuple[str, ...]
    cross_validated: Any = None
    defaults: dict[str, Any] | None = None


FOR_CLASSES, FOR_NUMBERS = ("C", "l1_ratio", "class_weight"), ("alpha", "l1_ratio")
MODELS = {
    "logistic": Model(estimators.DualLogisticRegression, FOR_CLASSES, estimators.DualLogisticRegressionCV),
    "svm": Model(estimators.DualLinearSVC, FOR_CLASSES),
    "ridge": Model(estimators.DualRidge, ("alpha",), estimators.DualRidgeCV),
    "lasso": Model(estimators.DualLasso, ("alpha",), estimators.DualLassoCV),
    "elastic-net": Model(estimators.DualElasticNet, FOR_NUMBERS, estimators.DualElasticNetCV),
    "poisson": Model(estimators.DualPoissonRegressor, FOR_NUMBERS, estimators.DualPoissonRegressorCV),
    "gamma": Model(estimators.DualGammaRegressor, FOR_NUMBERS, estimators.DualGammaRegressorCV),
    "tweedie": Model(
        estimators.DualTweedieRegressor, (*FOR_NUMBERS, "power"), estimators.DualTweedieRegressorCV, {"power": 1.5}
    ),
    "cox": Model(estimators.DualCoxRegressor, FOR_NUMBERS, estimators.DualCoxRegressorCV),
}
FLAGS = {"C": "-C", "alpha": "--alpha", "l1_ratio": "--l1-ratio", "class_weight": "--class-weight", "power": "--power"}
RIDGE_ALPHAS = np.logspace(-3, 5, 17)


def _given(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in FLAGS if getattr(arguments, name) is not None}


def wants_classifier(arguments: Namespace) -> bool | None:
    """Whether the flags ask for a classifier or a regressor; None if they leave it to the target."""
    given = _given(arguments)
    _check_pairings(arguments)
    if arguments.trials_column is not None:
        return False
    if arguments.model is None:
        if "power" in given:
            raise InputError("--power belongs to --model tweedie")
        for_classes = [FLAGS[name] for name in ("C", "class_weight") if name in given]
        for_classes += ["--positive"] * bool(arguments.positive)
        if for_classes and "alpha" in given:
            raise InputError(f"{for_classes[0]} is for classifiers and --alpha for regressors: leave one out")
        return True if for_classes else False if "alpha" in given else None
    own = MODELS[arguments.model].flags
    foreign = [FLAGS[name] for name in given if name not in own]
    if foreign := foreign + ["--positive"] * bool(arguments.positive and "C" not in own):
        raise InputError(f"--model {arguments.model} takes {listing(FLAGS[name] for name in own)}, not {foreign[0]}")
    return "C" in own


def _check_pairings(arguments: Namespace) -> None:
    """Refuse a flag that would mean nothing, or something wrong, beside the others."""
    if arguments.exposure_column is not None and arguments.model not in ("poisson", "gamma", "tweedie"):
        raise InputError("--exposure-column belongs to --model poisson, gamma or tweedie")
    if arguments.trials_column is not None:
        foreign = [FLAGS[name] for name in _given(arguments) if name not in ("C", "l1_ratio")]
        foreign += ["--positive"] * bool(arguments.positive) + ["--cv"] * (arguments.cv is not None)
        if foreign := foreign + [f"--model {arguments.model}"] * (arguments.model not in (None, "logistic")):
            raise InputError(f"--trials-column is for logistic regression on proportions, and takes no {foreign[0]}")
    for name in ("weight_kind", "dispersion"):
        if getattr(arguments, name) and not arguments.summary:
            raise InputError(f"--{name.replace('_', '-')} belongs to --summary")
    if arguments.model == "cox" and arguments.dispersion == "estimate":
        raise InputError("a Cox model has no dispersion: leave out --dispersion, and see --covariance")


def survival_columns(arguments: Namespace) -> tuple[str | None, str | None]:
    """The target, and for Cox regression the event, which may also follow the target after a comma."""
    target, event = arguments.target, arguments.event_column
    if arguments.model != "cox":
        if event is not None:
            raise InputError("--event-column belongs to --model cox")
        return target, None
    if event is None and (target or "").count(",") != 1:
        raise InputError("--model cox needs --target for the time, and --event-column: 1 for an event, 0 if censored")
    return (target, event) if event is not None else tuple(target.split(","))


def settle_intercept(arguments: Namespace) -> None:
    """Make a formula's ``- 1`` and ``--no-intercept`` mean the same. A Cox model's baseline always stands for one."""
    if arguments.formula is None:
        return
    has_intercept = Terms.of(arguments.formula).intercept
    if arguments.model == "cox":
        arguments.formula += "" if has_intercept else " + 1"
    elif arguments.no_intercept and has_intercept:
        arguments.formula += " - 1"
    elif not has_intercept:
        arguments.no_intercept = True


def choose_model(arguments: Namespace, target: Target) -> str:
    if arguments.model is not None:
        return arguments.model
    if arguments.trials_column is not None:
        return "logistic"
    return "logistic" if target.classes else "ridge" if arguments.l1_ratio is None else "elastic-net"


def build_estimator(arguments: Namespace, name: str, target: Target) -> Any:
    """The estimator, still without its graph."""
    kind, settings = MODELS[name].estimator, {**(MODELS[name].defaults or {}), **_given(arguments)}
    kind = kind if arguments.trials_column is None else estimators.DualBinomialRegressor
    if arguments.class_weight not in (None, "balanced"):
        settings["class_weight"] = _class_weights(arguments.class_weight, target.classes or [])
    if arguments.cv is not None:
        kind, settings = _cross_validated(arguments, name, settings)
    elif arguments.scoring:
        raise InputError("--scoring belongs to --cv")
    elif arguments.summary:
        settings = {**({"C": math.inf} if "C" in MODELS[name].flags else {"alpha": 0.0}), **settings}
    if arguments.loss or arguments.asleep:
        settings["faults"] = Faults(arguments.loss, arguments.asleep, arguments.seed)
    if name != "cox":
        settings["fit_intercept"] = not arguments.no_intercept
    return kind(
        **settings,
        site_effects=arguments.site_effects,
        personal_penalty=arguments.personal_penalty,
        solver=arguments.solver,
        oracle=arguments.oracle,
        mixing=arguments.mixing,
        compression=arguments.compression,
        tol=arguments.tol,
        max_rounds=arguments.max_rounds,
        share_hessians=not arguments.no_share_hessians,
        gather_models=not arguments.federation,
        random_state=arguments.seed,
    )


def _cross_validated(arguments: Namespace, name: str, settings: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    if MODELS[name].cross_validated is None:
        raise InputError(
            f"--cv is for {listing(key for key, own in MODELS.items() if own.cross_validated)}, not {name}"
        )
    for penalty in settings.keys() & {"C", "alpha"}:
        raise InputError(f"--cv chooses the penalty: leave out {FLAGS[penalty]}")
    if name == "logistic" and "l1_ratio" in settings:
        settings["l1_ratios"] = [settings.pop("l1_ratio")]
    alphas = {"alphas": RIDGE_ALPHAS} if name == "ridge" else {}
    return MODELS[name].cross_validated, {**settings, **alphas, "cv": arguments.cv, "scoring": arguments.scoring}


def _class_weights(text: str, classes: list[Any]) -> dict[Any, float]:
    """A weight for every class."""
    weights, labels = dict.fromkeys(classes, 1.0), {key(str(label)): label for label in classes}
    for pair in text.split(","):
        label, _, weight = pair.rpartition("=")
        try:
            weights[labels[key(label)]] = float(weight)
        except (KeyError, ValueError):
            raise InputError(
                f"--class-weight takes balanced, or CLASS=WEIGHT,... with the classes {listing(classes)}; not {pair!r}"
            ) from None
    return weights
