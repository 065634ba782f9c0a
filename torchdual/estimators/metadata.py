"""What a model knows of the files that it was trained on, from the ``metadata_`` of ``read_sites``."""

from collections.abc import Hashable, Mapping
from typing import Any


def read_metadata(model: object) -> Mapping[str, Any]:
    """Return the ``metadata_`` of a model if they are those of ``read_sites``, and otherwise nothing."""
    metadata = getattr(model, "metadata_", None)
    if isinstance(metadata, dict) and isinstance(metadata.get("schema"), dict):
        return metadata
    return {}


def known_feature_names(model: Any) -> list[str]:
    """Return the features' names in the model's file or data frame, or an empty list if they have none."""
    in_file = read_metadata(model).get("features") or ()
    if len(in_file) == model.n_features_in_:
        return list(in_file)
    return list(getattr(model, "feature_names_in_", ()))


def feature_names(model: Any) -> list[str]:
    """Return the features' names, or else x0, x1 and so on."""
    return known_feature_names(model) or [f"x{place}" for place in range(model.n_features_in_)]


def agent_names(model: object) -> dict[Hashable, str]:
    """Return what the user calls the agents that ``read_sites`` has numbered."""
    return {number: str(name) for number, name in enumerate(read_metadata(model).get("sites") or ())}
