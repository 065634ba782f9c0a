"""Sites agree on what a formula needs: its columns, their categories, and what its transforms take from the rows."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace

from torchdual.data.agree.features import Verdicts, agree_columns
from torchdual.data.agree.header import common_header
from torchdual.data.agree.survey import Columns, Layout, Survey
from torchdual.data.agree.transforms import as_list, learn
from torchdual.data.features import Category, Number
from torchdual.data.formulas.factors import OPTIONS, Step
from torchdual.data.formulas.formula import Formula
from torchdual.data.formulas.terms import Terms
from torchdual.data.formulas.values import FormulaInputs
from torchdual.data.tables.cells import fold, key
from torchdual.data.tables.header import Header, Roles, numbered
from torchdual.data.tables.table import Findings
from torchdual.errors import InputError
from torchdual.network.dialogue import Dialogue, alongside, named
from torchdual.text import listing


def formula_roles(text: str, roles: Roles, *, scale: bool) -> Roles:
    """Check the formula before any file is opened, and take the target from it."""
    target = Terms.of(text).target
    if scale:
        raise InputError("with `formula=`, leave out `scale=` and write what to standardize, as in scale(age)")
    if target is not None and roles.target is not None and fold(target) != fold(roles.target):
        raise InputError(f"the formula predicts {target!r}, but `target=` is {roles.target!r}: leave out the latter")
    return roles if target is None else replace(roles, target=target)


def formula_header(text: str, layouts: Sequence[Layout], roles: Roles) -> Header:
    """The header whose features are the formula's columns. No other needs to be in every file, or is looked at."""
    if any(file.indices is not None for file in layouts):
        raise InputError("`formula=` needs tables: the features of a LIBSVM file have no names")
    first = next((file for file in layouts if file.names), max(layouts, key=lambda file: file.widths[0]))
    names = first.names or numbered(first.widths[0])
    everywhere = {fold(name): name for file in layouts for name in file.names} | {fold(name): name for name in names}
    mentioned = [fold(name) for name in [*Terms.of(text).columns, *roles.single().values()]]
    for name in Terms.of(text).columns:
        if fold(name) not in everywhere:
            close = difflib.get_close_matches(fold(name), everywhere, 1)
            hint = f"did you mean {everywhere[close[0]]!r}?" if close else f"it has {listing(names, 30)}"
            raise InputError(f"`formula=`: {first.path} has no column {name!r}; {hint}")
    shared = set(everywhere).intersection(*({*map(fold, file.names)} for file in layouts if file.names))
    partial = [name for folded, name in everywhere.items() if folded not in shared and folded not in mentioned]
    header = common_header(layouts, replace(roles, drop=(*roles.drop, *partial)))

    terms = Terms.of(text, header.features)
    used = [everywhere[fold(name)] for name in terms.columns]
    if not used:
        raise InputError("the formula names no column to learn from")
    if barred := [name for name in used if name == header.target or name not in header.used]:
        raise InputError(f"column {barred[0]!r} is among the formula's terms, but is the target or given to `drop=`")
    declared = [everywhere[fold(factor.columns[0])] for factor in terms.factors if factor.function == "C"]
    return replace(header, features=[name for name in names if name in used], categorical=header.categorical + declared)


def agree_formula(
    formula: Formula,
    files: Sequence[Columns],
    whole: Sequence[Columns],
    header: Header,
    judged: Verdicts,
    survey: Survey,
    findings: Findings,
) -> Dialogue[tuple[list[Number | Category], int]]:
    """Do what ``agree_columns`` does, and fill in the rest of ``formula`` in the same trips and a few more."""
    terms = Terms.of(formula.text, header.features)
    _require_all(header.features, judged.kinds)
    # Compute them while a question is still to come, at which the other sites hear of a fault.
    for rows in map(FormulaInputs.of, whole):
        for step in (step for factor in terms.factors for step in _arithmetic(factor)):
            rows.numbers(step)
    (inputs, n_rows), formula.learnt = yield from alongside(
        agree_columns(files, whole, header, judged, survey, findings, scale=False),
        named("formula: ", learn(terms.learners, files, header.target, survey)),
    )
    _require_all(header.features, judged.kinds)  # the categories of all sites may have been too many
    formula.name_features(inputs)
    _describe(formula, terms, inputs, findings)
    return _with_references(formula, inputs, findings), n_rows


def _require_all(names: Sequence[str], kinds: Mapping[str, str]) -> None:
    for name in names:
        if kinds[name] not in ("number", "text"):
            raise InputError(f"the formula cannot use column {name!r}: {kinds[name]}")


def _with_references(formula: Formula, inputs: list[Number | Category], findings: Findings) -> list[Number | Category]:
    """``inputs`` in which each column names the category that the formula compares the others with."""
    parts, marked = {part for label in formula.labels for part in label.split(":")}, {}
    for levels, _, reference in formula.codings(inputs).values():
        labels = {*levels.labels}  # an interaction may have all of them where the column's own term lacks one
        if reference is not None and not labels <= (labels.intersection(formula.labels) or parts):
            marked[levels.name] = Category(
                levels.name, [own for own in levels.categories if own != reference], reference
            )
            findings.notes.append(f"the categories of column {levels.name!r} are compared with {reference!r}")
    return [marked.get(own.name, own) for own in inputs]


def _arithmetic(step: Step, *, is_factor: bool = True) -> list[Step]:
    """The largest parts of ``step`` that must be numbers, and can be computed before anything is agreed."""
    if is_factor and step.function in (None, "C"):
        return []
    if step.function not in OPTIONS and not any(part.learns for part in step.walk()):
        return [step]
    return [part for own in step.operands if isinstance(own, Step) for part in _arithmetic(own, is_factor=False)]


def _describe(formula: Formula, terms: Terms, inputs: Sequence[Number | Category], findings: Findings) -> None:
    findings.notes.append(f"formula: {formula.text}")
    if not terms.intercept:
        findings.notes.append("the formula has no intercept, so the model should fit none")
    for text, figures in formula.learnt.items():
        if "knots" in figures:
            lower, *inner, upper = figures["knots"]
            findings.notes.append(f"{text} has the knots [{as_list(inner)}] and the bounds {as_list([lower, upper])}")
        elif "coefficients" not in figures:
            divisor = "" if figures["scale"] == 1 else f" and divides by {figures['scale']:.6g}"
            findings.notes.append(f"{text} subtracts {figures['centre']:.6g}{divisor}")
    categories = {fold(own.name): own.categories for own in inputs if isinstance(own, Category)}
    for step in (step for factor in terms.factors for step in factor.walk() if step.function == "is"):
        known = categories.get(fold(step.columns[0]))
        if known is not None and key(step.options["category"]) not in known:
            findings.warnings.append(f"the formula has {step.text}, but the column's categories are {listing(known)}")
