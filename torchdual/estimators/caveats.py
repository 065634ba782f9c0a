"""What a table says of the model behind it, and the warnings that its figures may not mean what they seem to."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from scipy import stats

from torchdual.estimators.metadata import read_metadata
from torchdual.fitting.inference.record import Inference

NEGATIVE = re.compile(
    r"no|n|none|never|false|neg|negative|control|controls|ctrl|absent|healthy|well|normal|benign|alive|survived"
    r"|survivor|censored|unexposed|unaffected|(no|non|not|without)[-_ ].+",
    re.IGNORECASE,
)
OVERDISPERSED, BY_CHANCE = 1.5, 0.001
"""A dispersion draws a warning if it makes errors a fifth too small, and chance explains it this seldom."""


def describe_model(model: Any) -> dict[str, Any]:
    """What the fitted ``model`` is a model of. What only a file can tell is None without its ``metadata_``."""
    metadata = read_metadata(model)
    schema, classes = metadata.get("schema", {}), model.classes_.tolist() if hasattr(model, "classes_") else []
    positive, features = schema.get("target", {}).get("positive"), schema.get("features", [])
    columns = features if isinstance(features, list) else [features]
    return {
        "target": schema.get("target", {}).get("name"),
        "positive_class": ", ".join(positive) if positive else classes[1] if len(classes) == 2 else None,
        "reference_class": classes[0] if classes and not positive else None,
        "event": schema.get("event") and f"{schema['event']} = {schema.get('event_value') or 1}",
        "rows_dropped": metadata.get("rows_dropped"),
        "references": {own["name"]: own["reference"] for own in columns if own.get("reference") is not None},
        "scaled": any(own.get("shift") or own.get("scale") not in (None, 1) for own in columns) if schema else None,
    }


def doubt_table(found: Inference, about: Mapping[str, Any], *, is_dealt: bool, chosen: set[str]) -> Iterator[str]:
    """Warnings about the table with the ``attrs`` ``about``. An argument that the user has ``chosen`` draws none."""
    modelled, other = about["positive_class"], about["reference_class"]
    if isinstance(other, str) and NEGATIVE.fullmatch(str(modelled or "")) and not NEGATIVE.fullmatch(other):
        yield (
            f"the table gives the odds of {modelled!r}, not of {other!r}, so its ratios may be upside down. To model "
            f"{other!r}, make it class 1, as `positive={other!r}` does for files"
        )
    if "weight_kind" not in chosen and found.doubtful_weights:
        yield (
            f"the weights {found.doubtful_weights}, but each counts as that many rows, so the errors may be far off. "
            "Give `weight_kind='sampling'` for survey or inverse-probability weights, `weight_kind='precision'` for "
            "inverse variances, or `weight_kind='frequency'` if they do count rows"
        )
    if "dispersion" not in chosen and about["covariance"] == "model" and found.may_overdisperse:
        estimate, degrees = found.estimated_dispersion or 0, found.residual_degrees
        if estimate > OVERDISPERSED and stats.chi2.sf(estimate * degrees, degrees) < BY_CHANCE:
            yield (
                f"the targets vary {estimate:.3g} times as much as the family allows, so the errors are too small: "
                "give `dispersion='estimate'`, or `covariance='robust'`"
            )
    if about["covariance"] == "site" and is_dealt:
        yield (
            "the rows were dealt to agents, so errors clustered by agent mean nothing: say who owns each row "
            "(`site_column=` for a file, or agents= in fit), or give `covariance='robust'`"
        )
