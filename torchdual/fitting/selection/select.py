"""Run the search that a model asks for, if it asks for one. ``combinations.py`` refuses a model that asks for two."""

from dataclasses import replace

from torchdual.fitting.agreement import Agreement
from torchdual.fitting.options import Options
from torchdual.fitting.problem import Problem
from torchdual.fitting.selection.cross_validation import choose_penalty
from torchdual.fitting.selection.personal_penalty import choose_personal_penalty
from torchdual.fitting.selection.selection import Selection
from torchdual.fitting.selection.variance import estimate_variance
from torchdual.model.spec import ModelSpec
from torchdual.training.run import Run


def select(spec: ModelSpec, problem: Problem, agreement: Agreement, options: Options, run: Run) -> Selection:
    """Return the ``problem`` with a number for all that ``spec`` leaves open. Collective."""
    if spec.is_cross_validated:
        search = choose_penalty
    elif spec.personal_penalty == "auto":
        search = choose_personal_penalty
    elif spec.site_effects == "random":
        search = estimate_variance
    else:
        return Selection(problem, starts_alike=agreement.starts_alike)
    if not agreement.starts_alike:  # a search takes all its steps from one model
        problem = replace(problem, start=None, is_warm=False)
    return search(spec, problem, agreement, options, run)
