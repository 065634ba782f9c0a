"""The one function that fits a model, whatever its family, penalty and site effects."""

from torchdual.fitting.agreement import agree
from torchdual.fitting.conclusion import conclude
from torchdual.fitting.fit import Fit
from torchdual.fitting.options import Options
from torchdual.fitting.problem import build_problem
from torchdual.fitting.selection.select import select
from torchdual.model.combinations import Request, refuse_conflicts
from torchdual.model.spec import ModelSpec
from torchdual.network import current_sites
from torchdual.rows.rows import Rows
from torchdual.training.run import Run


def fit_model(spec: ModelSpec, rows: Rows, options: Options) -> Fit:
    """Fit the model ``spec`` to the rows of all sites. Every site calls this with its own ``rows``.

    Args:
        rows: their ``agents`` are the user's labels, or None if the rows are to be dealt at random.
    """
    sites = current_sites()
    request = Request(spec, options.solver.share_hessians, has_groups=options.groups is not None)
    with sites.together(wait=False):
        refuse_conflicts(request)

    with Run(options.run) as run:
        agreement = agree(spec, rows, options, run, sites)
        problem = build_problem(spec, agreement, options)
        refuse_conflicts(request._replace(outputs=problem.mean_loss.outputs))

        selection = select(spec, problem, agreement, options, run)
        optimizer = selection.problem.optimizer()
        result = run.solve(optimizer, selection.starts_alike, selection.search)
    return conclude(spec, agreement, options, selection, optimizer, result)
