"""A formula with what sites have agreed on for it, as a schema saves it, and the features that it gives."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from torchdual.data import limits
from torchdual.data.features import Category, Number
from torchdual.data.formulas.factors import Step
from torchdual.data.formulas.terms import Terms, library
from torchdual.data.formulas.values import FormulaInputs
from torchdual.data.tables.cells import fold, key
from torchdual.data.tables.columns import NO_VALUE, Column
from torchdual.data.tables.table import Findings
from torchdual.errors import InputError
from torchdual.text import listing

DENSE = 10
"""With more categories than this in a term, most of its features are zeros, and the rows are kept sparse."""
Inputs = Sequence[Number | Category]


class Coding(NamedTuple):
    """How a factor's categories become features."""

    levels: Category
    """In the order in which the contrasts take them."""
    contrasts: str
    reference: str | None
    """None unless the other categories are compared with one."""


@dataclass
class Formula:
    """The features of a model, as a formula of its ``inputs``: the columns, with their pooled means and categories."""

    text: str
    learnt: dict[str, Any] = field(default_factory=dict)
    """The centres, scales, knots and polynomials of the pooled rows, under the parts of the formula that need them."""
    labels: list[str] = field(default_factory=list)
    """What each feature stands for."""

    @classmethod
    def from_json(cls, saved: Any, inputs: Any, path: str) -> "Formula":
        """The formula in the model at ``path``. It is checked as a user's is, since anyone can write such a file."""
        formula = cls(saved["text"], saved["learnt"])
        try:
            formula.name_features(inputs)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if formula.labels != saved["labels"]:
            raise InputError(
                f"the formula in {path} gives {listing(formula.labels)}, which are not the model's features"
            )
        return formula

    def terms(self, inputs: Inputs) -> Terms:
        """The formula, checked against the listed functions and syntax, and against its ``inputs``."""
        terms, known = Terms.of(self.text, [own.name for own in inputs]), {fold(own.name) for own in inputs}
        if not terms.products:
            raise InputError("the formula names no column to learn from")
        unknown = [name for name in terms.columns if fold(name) not in known]
        if unknown := unknown + [step.text for step in terms.learners if step.text not in self.learnt]:
            raise InputError(f"the formula has {listing(unknown)}, which it was not trained with")
        return terms

    def codings(self, inputs: Inputs) -> dict[int, Coding]:
        """Of the factors that are categories, by their places."""
        categories = {fold(own.name): own for own in inputs if isinstance(own, Category)}
        return {
            place: _coding(factor, categories[fold(factor.columns[0])])
            for place, factor in enumerate(self.terms(inputs).factors)
            if factor.function in (None, "C") and fold(factor.columns[0]) in categories
        }

    def encode(self, inputs: Inputs, columns: Mapping[str, Column], findings: Findings) -> Any:
        """The features of the rows that ``columns`` hold."""
        terms, codings = self.terms(inputs), self.codings(inputs)
        means = {fold(own.name): own.mean for own in inputs if isinstance(own, Number)}
        rows = FormulaInputs.of(columns, means=means, learnt=self.learnt)
        if not len(first := rows.column(terms.factors[0])):
            return (sp.csr_array if _is_sparse(terms, codings) else np.zeros)((0, len(self.labels)))
        cells = len(terms.products) if _is_sparse(terms, codings) else len(self.labels)
        limits.require_room_to_encode(len(first), cells, first.table.path)
        values = [
            _codes(codings[place].levels, rows.column(factor), findings) if place in codings else rows.features(factor)
            for place, factor in enumerate(terms.factors)
        ]
        return _multiply(terms, codings, values, len(first))[0]

    def name_features(self, inputs: Inputs) -> None:
        """Set ``labels``, which follow from what is agreed and from no row."""
        terms, codings = self.terms(inputs), self.codings(inputs)
        if (width := sum(_sizes(terms, codings))) > limits.COLUMNS:
            raise InputError(f"the formula gives about {width:,} features, beyond the limit of {limits.COLUMNS:,}")
        values = [np.zeros(1, int) if k in codings else self._blank(own) for k, own in enumerate(terms.factors)]
        self.labels = _multiply(terms, codings, values, 1)[1]

    def _blank(self, factor: Step) -> Any:
        """A row of zeros with the features of a factor that is no category."""
        degree = factor.options.get("degree", {"bs": 3, "poly": 1}.get(factor.function, 1))
        if factor.function == "poly":
            return dict.fromkeys(range(1, degree + 1), np.zeros(1))
        if knots := self.learnt.get(factor.text, {}).get("knots"):
            return dict.fromkeys(range(1, len(knots) + degree - 1), np.zeros(1))
        return np.zeros(1)


def _coding(factor: Step, column: Category) -> Coding:
    levels = sorted([*column.categories, *([] if column.reference is None else [column.reference])], key=_rank)
    if len(levels) < 2:
        raise InputError(
            f"column {column.name!r} has the single category {listing(levels)}: take it out of the formula"
        )
    if "levels" in factor.options:
        given = [key(str(level)) for level in factor.options["levels"]]
        given += [NO_VALUE] * (NO_VALUE in levels and NO_VALUE not in given)
        if sorted(given) != sorted(levels):
            raise InputError(f"the levels of {factor.text} must be the column's categories: {listing(levels, 30)}")
        levels = given
    reference, contrasts = key(str(factor.options.get("reference", ""))), factor.options.get("contrasts", "treatment")
    if "reference" not in factor.options:
        reference = levels[0]
    elif reference not in levels:
        raise InputError(f"the reference of {factor.text} is none of the column's categories: {listing(levels, 30)}")
    return Coding(Category(column.name, levels), contrasts, reference if contrasts == "treatment" else None)


def _rank(level: str) -> tuple[bool, float, str]:
    """Numbers by size, then words, then the gap."""
    is_number = re.fullmatch(r"-?\d+(\.\d+)?(e[-+]\d+)?", level)
    return level == NO_VALUE, float(level) if is_number else math.inf, level


def _codes(levels: Category, column: Column, findings: Findings) -> np.ndarray:
    """The place of each row's category, or -1 for one that training never saw."""
    places, is_known = levels.encode(column, findings)
    return np.where(is_known, places, -1).take(column.codes)


def _sizes(terms: Terms, codings: Mapping[int, Coding]) -> list[int]:
    """For each term, the combinations of its categories."""
    return [math.prod(len(codings[k].levels.categories) for k in term if k in codings) for term in terms.products]


def _is_sparse(terms: Terms, codings: Mapping[int, Coding]) -> bool:
    return max(_sizes(terms, codings)) > DENSE


def _multiply(terms: Terms, codings: Mapping[int, Coding], values: list[Any], n_rows: int) -> tuple[Any, list[str]]:
    """The terms' features and their labels. formulaic codes the categories so that no feature repeats the others.

    It is given finished ``values`` to look up under names of ours, and so has no text to evaluate.
    """
    formulaic, named = library(), {f"f{place}": own for place, own in enumerate(values)}
    import pandas as pd

    for place, (levels, kind, reference) in codings.items():
        names = [f"@{code}" for code in range(len(levels.categories))]
        base = [] if reference is None else [names[levels.categories.index(reference)]]
        contrasts = getattr(formulaic.transforms.ContrastsRegistry, kind)(*base)
        coded = pd.Series(pd.Categorical.from_codes(values[place], names))
        named[f"f{place}"] = formulaic.transforms.C(coded, contrasts)
    products = [":".join(f"f{place}" for place in term) for term in terms.products]
    matrix = formulaic.Formula(" + ".join([str(int(terms.intercept)), *products])).get_model_matrix(
        pd.DataFrame(index=range(n_rows)),
        context=named,
        na_action="ignore",
        output="sparse" if _is_sparse(terms, codings) else "numpy",
    )

    def label(part: re.Match[str]) -> str:
        if (place := int(part[1])) not in codings:
            return terms.factors[place].text + (part[2] or "")
        name, categories = codings[place].levels.name, codings[place].levels.categories
        if plain := re.fullmatch(r"\[(?:T\.)?@(\d+)]", part[2]):
            return f"{name}={categories[int(plain[1])]}"
        return name + re.sub(r"@(\d+)", lambda code: categories[int(code[1])], part[2])

    X, first = matrix.__wrapped__, int(terms.intercept)  # the estimators fit their own intercept
    labels = [re.sub(r"f(\d+)(\[.*?])?", label, name) for name in matrix.model_spec.column_names[first:]]
    return sp.csr_array(X[:, first:], dtype=float) if sp.issparse(X) else np.array(X[:, first:], float), labels
