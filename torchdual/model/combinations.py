"""The one table of a model's options that do not go together. All others combine.

``python -m torchdual.model.combinations`` prints it for the manual.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchdual.errors import InputError
from torchdual.model.penalty import PenaltyGrid, Units
from torchdual.model.spec import ModelSpec
from torchdual.objectives.personal.marginal import Laplace
from torchdual.text import listing


class Request(NamedTuple):
    """A model, with what else bears on whether it can be fitted.

    Attributes:
        outputs: the scores that a row has. Several classes or targets show only once the sites have agreed on the rows.
        exact_arguments: the arguments that were given and that only an exact fit has a use for.
    """

    spec: ModelSpec
    share_hessians: bool = True
    outputs: int = 1
    exact_arguments: Sequence[str] = ()
    has_groups: bool = False


class Feature(NamedTuple):
    """Something that a request may have, and how the manual names it."""

    words: str
    is_in: Callable[[Request], object]


class Conflict(NamedTuple):
    """Two features that do not go together. The ``message`` may name the ``{model}`` and its exact ``{arguments}``."""

    first: Feature
    second: Feature
    message: str


def _scores_by_auc(request: Request) -> bool:
    return isinstance(request.spec.penalty, PenaltyGrid) and request.spec.penalty.scoring == "roc_auc"


def _has_no_splitter(request: Request) -> bool:
    grid = request.spec.penalty
    return not isinstance(grid, PenaltyGrid) or isinstance(grid.folds, str) or not hasattr(grid.folds, "split")


def _has_l1_beside_laplace(request: Request) -> bool:
    return request.spec.penalty.has_l1 and request.spec.family.random_effects is Laplace


def _cannot_be_private(request: Request) -> bool:
    # A penalty beside the mean loss would need the exact number of rows.
    spec = request.spec
    return not spec.family.can_be_private or spec.penalty.units is Units.MEAN or spec.is_cross_validated


SITE_EFFECTS = Feature("`site_effects`", lambda request: request.spec.site_effects)
RANDOM_EFFECTS = Feature('`site_effects="random"`', lambda request: request.spec.site_effects == "random")
PERSONAL = Feature("`personal_penalty`", lambda request: request.spec.personal_penalty)
PERSONAL_SEARCH = Feature('`personal_penalty="auto"`', lambda request: request.spec.personal_penalty == "auto")
CROSS_VALIDATION = Feature("cross-validation", lambda request: request.spec.is_cross_validated)
AUC = Feature('`scoring="roc_auc"`', _scores_by_auc)
GROUPS = Feature("`fit(groups=)`", lambda request: request.has_groups)
PRIVACY = Feature("`privacy`", lambda request: request.spec.privacy)

NO_SPLITTER = Feature("any estimator whose `cv` is not a splitter", _has_no_splitter)
NO_INTERCEPT = Feature("`fit_intercept=False`", lambda request: not request.spec.intercept)
NO_HESSIANS = Feature("`share_hessians=False`", lambda request: not request.share_hessians)
SEVERAL_OUTPUTS = Feature("more than two classes, or several targets", lambda request: request.outputs > 1)
L1 = Feature("an L1 penalty", lambda request: request.spec.penalty.has_l1)
L1_BESIDE_LAPLACE = Feature("an L1 penalty in a logistic or Poisson model", _has_l1_beside_laplace)
ALL_SHARED = Feature("the SVM, or a Cox model", lambda request: not request.spec.family.takes_personal_parameters)
NO_CRITERION = Feature("a gamma or Tweedie model", lambda request: not request.spec.family.random_effects)
NOT_PRIVATE = Feature("any estimator but `DualLogisticRegression` and `DualRidge`", _cannot_be_private)
EXACT_ARGUMENTS = Feature("any argument but the penalty and the graph", lambda request: request.exact_arguments)

CONFLICTS = (
    Conflict(PRIVACY, NOT_PRIVATE, "{model} cannot be private: use DualLogisticRegression or DualRidge"),
    Conflict(
        PRIVACY,
        EXACT_ARGUMENTS,
        "a private fit takes a fixed number of noisy sums, and has no {arguments}: leave it out",
    ),
    Conflict(PRIVACY, L1, "a private fit has no L1 penalty: leave out penalty and l1_ratio"),
    Conflict(
        SITE_EFFECTS,
        ALL_SHARED,
        "{model} takes no `site_effects=`: leave it out. A Cox model has a baseline hazard for each agent anyway",
    ),
    Conflict(PERSONAL, ALL_SHARED, "{model} takes no `personal_penalty=`: leave it out"),
    Conflict(
        SITE_EFFECTS, PERSONAL, "a personal model has its own intercept: give `site_effects=` or `personal_penalty=`"
    ),
    Conflict(
        SITE_EFFECTS,
        NO_INTERCEPT,
        "site effects are intercepts, so they need a model with an intercept: keep it, or leave out `site_effects=`",
    ),
    Conflict(
        SITE_EFFECTS,
        SEVERAL_OUTPUTS,
        "`site_effects=` is for two classes or one target: join classes, or give each agent a model of its own with "
        "`personal_penalty=`",
    ),
    Conflict(
        RANDOM_EFFECTS,
        NO_CRITERION,
        "random site effects are for logistic, Poisson and least-squares models: give `site_effects='fixed'`",
    ),
    Conflict(
        RANDOM_EFFECTS,
        NO_HESSIANS,
        "random site effects are estimated from pooled Hessians, which this run may not share: give "
        "`site_effects='fixed'`",
    ),
    Conflict(
        RANDOM_EFFECTS,
        CROSS_VALIDATION,
        "cross-validation would have to estimate the variance of random site effects at every penalty in every fold: "
        "give the penalty, or `site_effects='fixed'`",
    ),
    Conflict(
        RANDOM_EFFECTS,
        L1_BESIDE_LAPLACE,
        "random site effects of a logistic or Poisson model take no L1 penalty: give `site_effects='fixed'`",
    ),
    Conflict(
        PERSONAL_SEARCH,
        CROSS_VALIDATION,
        "cross-validation chooses one penalty, and `personal_penalty='auto'` asks for a second: give one as a number",
    ),
    Conflict(AUC, SEVERAL_OUTPUTS, "`scoring='roc_auc'` is for two classes: give `scoring='neg_log_loss'`"),
    Conflict(
        GROUPS,
        NO_SPLITTER,
        "groups are for the splitter of a cross-validated estimator, such as cv=GroupKFold(5): give one, or leave "
        "groups out. The owners of the rows are given as agents=",
    ),
)


def conflict_in(request: Request) -> str | None:
    """Return the message of the first conflict that ``request`` has, if it has any."""
    for first, second, message in CONFLICTS:
        if first.is_in(request) and second.is_in(request):
            return message.format(model=request.spec.name, arguments=listing(request.exact_arguments))
    return None


def refuse_conflicts(request: Request) -> None:
    """Raise an ``InputError`` if two of the request's options do not go together."""
    message = conflict_in(request)
    if message:
        raise InputError(message)


def manual_table() -> str:
    """Return the conflicts as a table in Markdown, with one row for each option."""
    others: dict[str, list[str]] = {}
    for first, second, _ in CONFLICTS:
        others.setdefault(first.words, []).append(second.words)
    rows = [f"| {option} | {'; '.join(refused)} |" for option, refused in others.items()]
    return "\n".join(["| option | is refused with |", "|---|---|", *rows])


if __name__ == "__main__":
    print(manual_table())
