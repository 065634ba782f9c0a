"""Find the classes of all sites from the labels that each may name, and number each row's class."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdual.errors import InputError
from torchdual.network import Sites
from torchdual.rows.rows import Rows


def nameable_classes(rows: Rows, sites: Sites) -> list[Any]:
    """List the labels of which this site has so many rows that its guard lets it name them to the others."""
    try:
        labels, codes = rows.labels()
    except TypeError as error:
        raise InputError(f"the labels must all be numbers or all be text, with none missing: {error}") from None
    counts = np.bincount(codes.ravel())
    return labels[counts >= sites.guards.min_category_rows].tolist()


def join_classes(labels_by_site: Sequence[list[Any]], sites: Sites) -> np.ndarray:
    """Return the sorted labels that any site has named."""
    with_text = [site for site, labels in enumerate(labels_by_site) if labels and isinstance(labels[0], str)]
    with_numbers = [site for site, labels in enumerate(labels_by_site) if labels and site not in with_text]
    if with_text and with_numbers:
        raise InputError(f"{sites.name(with_text[0])} has text labels, but {sites.name(with_numbers[0])} has numbers")
    return np.array(sorted(set().union(*labels_by_site)))


def require_named(rows: Rows, classes: np.ndarray) -> None:
    """Refuse rows whose label no site has named."""
    labels, _ = rows.labels()
    named = set(classes.tolist())
    for label in labels.tolist():
        if label not in named:
            raise InputError(
                f"the class {label!r} has fewer rows here than this site's guard `min_category_rows=` asks for, and no "
                "other site names it: join it with another class, or drop its rows"
            )


def class_numbers(rows: Rows, classes: np.ndarray) -> np.ndarray:
    """Return the place of each row's label among the ``classes``."""
    labels, codes = rows.labels()
    places = places_among(labels, classes)
    if np.array_equal(places, np.arange(len(places))):  # as at any site that has every class, and saves a copy
        return codes
    return places[codes]


def places_among(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return the place of each of a few ``labels`` among the ``classes``. The two may differ in dtype."""
    places = {label: place for place, label in enumerate(classes.tolist())}
    return np.array([places[label] for label in labels.tolist()], int)
