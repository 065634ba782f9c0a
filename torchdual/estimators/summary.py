"""From a fitted estimator to its table of coefficients."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from torchdual.checks import fraction, one_of
from torchdual.errors import InputError
from torchdual.estimators.caveats import describe_model, doubt_table
from torchdual.estimators.metadata import feature_names, read_metadata
from torchdual.fitting.inference.record import COVARIANCES, Inference
from torchdual.fitting.inference.sandwich import LEAST_MASKED_SITES
from torchdual.text import listing

DISPERSIONS = ("fixed", "estimate")
FIGURES = ("n_rows", "rows_used", "events", "deviance", "aic", "dispersion", "ratio")
"""The fields of ``Inference`` that the table keeps in its ``attrs``."""


def summarize(
    model: Any, covariance: str, level: float, weight_kind: str | None, dispersion: str | None
) -> pd.DataFrame:
    """Return what ``DualEstimator.summary`` does. Its warnings are only listed, in ``attrs``."""
    if model.site_effects == "random" and (covariance != "model" or weight_kind == "sampling"):
        raise InputError("random site effects have model-based errors only: for others use `site_effects='fixed'`")
    if isinstance(model.inference_, str):
        raise InputError(f"this model has no standard errors: {model.inference_}")
    chosen = {name for name, value in (("weight_kind", weight_kind), ("dispersion", dispersion)) if value is not None}
    if weight_kind is None:
        weight_kind = "frequency"
    inference = model.inference_.of_kind(weight_kind)
    if dispersion is not None and one_of("`dispersion=`", dispersion, DISPERSIONS) == "estimate":
        inference = _with_estimated_dispersion(inference)
    if weight_kind == "sampling" and covariance == "model":
        covariance = "robust"

    terms = feature_names(model) + ["intercept"] * model.fit_intercept
    _require_independent_columns(inference, terms, model.site_effects)
    classes = model.classes_.tolist()[1:] if hasattr(model, "classes_") else []
    table = _table(inference, terms, classes, covariance, level)
    if model.site_effects == "fixed":  # the shared intercept is not estimated
        table = table.iloc[:-1]

    about = table.attrs
    about.update(describe_model(model), weight_kind=weight_kind)
    if weight_kind == "sampling":
        about["aic"] = math.nan
    is_dealt = bool(inference.is_dealt or read_metadata(model).get("is_dealt"))
    about["warnings"] = list(doubt_table(inference, about, is_dealt=is_dealt, chosen=chosen))
    if model.site_effects is not None:
        about.update(site_effects=model.site_effects, site_sd=getattr(model, "site_sd_", None))
    return table


def _with_estimated_dispersion(inference: Inference) -> Inference:
    """Return the quasi-likelihood's model-based errors, which follow Student's distribution."""
    estimate = inference.estimated_dispersion
    if estimate is None:
        raise InputError(
            "no dispersion can be estimated for a Cox model, random site effects, a saturated model, or one "
            "that an earlier release has fitted: leave out `dispersion=`"
        )
    factor = math.sqrt(estimate / inference.dispersion) if inference.dispersion else 1.0
    errors = dict(inference.errors)
    if "model" in errors:
        errors["model"] = [error * factor for error in errors["model"]]
    degrees = {**inference.degrees, "model": inference.residual_degrees}
    aic = inference.aic if factor == 1 else math.nan
    return replace(inference, errors=errors, degrees=degrees, dispersion=estimate, aic=aic)


def _require_independent_columns(inference: Inference, terms: list[str], site_effects: str | None) -> None:
    if not inference.collinear:
        return
    message = (
        f"the columns {listing(terms[place] for place in inference.collinear)} are collinear or constant, so their "
        "coefficients are not determined: drop one of them, such as one category of each one-hot column"
    )
    if site_effects == "fixed":
        message += (
            ". Fixed site effects also absorb each column that is constant within every site: drop it, or use "
            "`site_effects='random'`"
        )
    raise InputError(message)


def _table(inference: Inference, terms: list[str], classes: list[Any], covariance: str, level: float) -> pd.DataFrame:
    """Return one row for each of ``terms``, and for each of ``classes`` if there are several."""
    if one_of("covariance", covariance, COVARIANCES) not in inference.errors:
        if "robust" not in inference.errors:
            raise InputError(
                f"{inference.n_rows:g} rows are too few for the errors of {len(inference.coef)} coefficients"
            )
        raise InputError(
            f"site-clustered errors need rows at two agents or more, and {LEAST_MASKED_SITES} sites with masked "
            "sums: use covariance='robust'"
        )
    coef = np.array(inference.coef)
    errors = np.array(inference.errors[covariance])
    degrees = inference.degrees.get(covariance, math.inf)
    law = stats.norm() if degrees == math.inf else stats.t(degrees)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = coef / errors
        margin = law.ppf((1 + fraction("level", level)) / 2) * errors
    columns = {
        "coef": coef,
        "std_err": errors,
        "z": z,
        "p_value": 2 * law.sf(abs(z)),
        "ci_low": coef - margin,
        "ci_high": coef + margin,
    }
    index = pd.MultiIndex.from_product([classes, terms], names=["class", None]) if len(classes) > 1 else terms
    table = pd.DataFrame(columns, index)
    table.attrs.update({name: getattr(inference, name) for name in FIGURES})
    table.attrs.update(covariance=covariance, level=level, degrees_of_freedom=degrees)
    return table
