"""From the model's flags to an estimator."""

from argparse import Namespace
from typing import Any

from torchdual import estimators
from torchdual.data.cells import key
from torchdual.data.target import Target
from torchdual.errors import InputError
from torchdual.text import listing

MODELS = {
    "logistic": (estimators.DualLogisticRegression, ("C", "l1_ratio", "class_weight")),
    "svm": (estimators.DualLinearSVC, ("C", "l1_ratio", "class_weight")),
    "ridge": (estimators.DualRidge, ("alpha",)),
    "lasso": (estimators.DualLasso, ("alpha",)),
    "elastic-net": (estimators.DualElasticNet, ("alpha", "l1_ratio")),
}
FLAGS = {"C": "-C", "alpha": "--alpha", "l1_ratio": "--l1-ratio", "class_weight": "--class-weight"}


def _given(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in FLAGS if getattr(arguments, name) is not None}


def wants_classifier(arguments: Namespace) -> bool | None:
    """Whether the flags ask for a classifier or a regressor; None if they leave it to the target."""
    given = _given(arguments)
    if arguments.model is None:
        for_classes = [FLAGS[name] for name in ("C", "class_weight") if name in given]
        for_classes += ["--positive"] * bool(arguments.positive)
        if for_classes and "alpha" in given:
            raise InputError(f"{for_classes[0]} is for classifiers and --alpha for regressors: leave one out")
        return True if for_classes else False if "alpha" in given else None
    own = MODELS[arguments.model][1]
    foreign = [FLAGS[name] for name in given if name not in own]
    if foreign := foreign + ["--positive"] * bool(arguments.positive and "C" not in own):
        raise InputError(f"--model {arguments.model} takes {listing(FLAGS[name] for name in own)}, not {foreign[0]}")
    return "C" in own


def choose_model(arguments: Namespace, target: Target) -> str:
    if arguments.model is not None:
        return arguments.model
    return "logistic" if target.classes else "ridge" if arguments.l1_ratio is None else "elastic-net"


def build_estimator(arguments: Namespace, name: str, target: Target) -> Any:
    """The estimator, still without its graph."""
    settings = _given(arguments)
    if arguments.class_weight not in (None, "balanced"):
        settings["class_weight"] = _class_weights(arguments.class_weight, target.classes or [])
    return MODELS[name][0](
        **settings,
        fit_intercept=not arguments.no_intercept,
        solver=arguments.solver,
        oracle=arguments.oracle,
        mixing=arguments.mixing,
        tol=arguments.tol,
        max_rounds=arguments.max_rounds,
        share_hessians=not arguments.no_share_hessians,
        random_state=arguments.seed,
    )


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
