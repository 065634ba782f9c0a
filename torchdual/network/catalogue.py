"""All that the package sends, by name: what it holds, how it travels, and so who learns it.

To send something new, give the call a name, and add one line to the table of its kind. Then run
``python -m tests.protocol``, which copies the tables to ``docs/privacy.md``. ``k`` is ``--min-category-rows``.

>>> table, holds = look_up("folds:score tallies")
>>> table.kind.value
'Every site learns the total over all sites.'
"""

from collections.abc import Mapping
from typing import NamedTuple

from torchdual.network.gate import Kind


class Table(NamedTuple):
    """Names that travel alike.

    Attributes:
        kind: how they travel, which decides who learns them.
        holds: what each name holds, as Markdown. For a sum at the root it also says what the other sites get.
        in_federations: whether a federation ever sends them.
        words_in_clusters: whether they are sums only in a federation. A cluster then sends each file's part as a word.
    """

    title: str
    kind: Kind
    holds: Mapping[str, str]
    in_federations: bool = True
    words_in_clusters: bool = False


PREFIXES = {
    "formula: ": "a column that a formula centres, scales, or gives to a polynomial or spline",
    "folds:": "the held-out rows of cross-validation",
    "scores:train ": "the training rows",
    "scores:test ": "the test rows",
    "auc ": "the AUC",
}
"""What may stand before a name, to say what it is taken for."""

WORDS = {
    "key": "a new public key for the masks",
    "jobs done": "the number of finished fits",
    "least rows": "the site's `--min-category-rows`",
    "ready": "nothing. The sites only wait for each other",
    "complaint": "that the site's input was bad. In a cluster it is the error message, unless the fit is private",
    "settings digest": "a digest of the settings that all sites must have alike",
    "settings": "those settings in full, if their digests differ: flags, arguments, and the numbers of features and "
    "of a splitter's folds",
    "files: column names": "the names of a file's columns. A first row that could be data is sent only once other "
    "sites' headers confirm it, or `--header` does",
    "files: number of columns": "the width of a file",
    "files: columns declared categorical": "the columns that the file calls categorical",
    "libsvm: range of indices": "the lowest and highest index in a LIBSVM file, though a single row may have it",
    "columns: categories": "the categories that have `k` rows at the site",
    "columns: which sites hold what": "whether a column holds numbers or text, if the sites disagree",
    "target: classes": "the target's values that have `k` rows at the site. That includes a target of whole numbers "
    "that could be classes, unless `--model` says otherwise",
    "target: which sites hold numbers": "whether the target holds numbers or text, if the sites disagree",
    "rows:columns": "the names of the encoded columns",
    "rows:shape": "the width of the encoded rows",
    "rows:classes": "the classes that have `k` rows at the site",
    "rule:ample classes": "the classes that have `k` rows at the site, for the rule on few rows",
    "rows:agents": "the number of the site's agents",
    "rows:module is linear": "what kind of module and loss the site has, and whether its targets are classes",
    "objective:agents": "the number of the site's agents, for an objective that has no rows",
    "agents:names": "the agents' labels from `agents=`",
    "agents:seed": "`random_state`",
    "folds:agents": "the number of the site's agents, with `--cv site`",
    "folds:rare rows": "nothing in a federation. In a cluster, the rows of each class too rare to fill all folds",
    "run:warm": "whether the site starts from an earlier model",
    "run:start": "a digest of that model",
    "run:callbacks": "whether the site has callbacks",
    "run:stop": "whether they want to stop",
    "run:checkpoints": "a random name for the run, and the steps that the site has checkpoints of",
    "run:whole checkpoints": "the checkpoints that the site could resume from",
    "command:checkpoints": "the site's flags for checkpoints, and whether it has `--out`",
    "command:mark": "a random name for its folder",
}

WORDS_OF_CLUSTERS = {
    "graph: digest": "a digest of the graph",
    "files: path": "the path of each file",
    "files: description": "how each file was read",
    "files: warnings": "the warnings about each file, which may quote a cell",
    "target: doubts": "each file's path, its number of other classes, and near spellings of the positive class",
    "columns: moments": "the count, mean and spread of each column of each file",
    "libsvm: moments": "the same for LIBSVM files",
    "scores:gains": "each agent's name, its numbers of rows, and its scores alone and with the others",
    "command:personal models": "the agents' personal models, for the process that saves them in a shared folder",
}

NOTES = {
    "run:roll call": "four bytes: a signal to stop, whether a checkpoint is due, whether one has failed, and when "
    "to ask again",
}

COUNTS_OF_FILES = {
    "files: training rows": "the number of training rows",
    "files: dropped rows": "the rows that are left out for a missing value. Where a file's classes are counted, the "
    "fit's counts less those tell the classes of the dropped rows",
    "target: rows": "the number of rows",
    "target: holds numbers": "at how many sites the target holds numbers",
    "target: holds whole numbers": "at how many sites it holds whole numbers",
    "target: has each positive value": "at how many sites it has each value of `--positive`",
    "target: has other values": "at how many sites it has other values",
    "target: has over two values": "at how many sites it has over two values",
    "target: distinct values": "the sites' numbers of distinct values, added up",
    "target: rows of each class": "the rows of each class",
    "columns: kind": "at how many sites each column holds each kind of value",
    "columns: looks like an id": "at how many sites each column looks like an id",
    "columns: values": "each column's number of filled cells",
    "columns: distinct values": "the sites' numbers of distinct values in each column, added up",
}

SUMS_OF_FILES = {
    "files: header is in doubt": "how many first rows could be data",
    "files: digest of a header in doubt": "the sum of 16-bit digests of those rows",
    "files: too few complete rows": "how many sites would have fewer rows than their guards ask for, without those "
    "that miss a value",
    "columns: numbers": "how many numbers each column has",
    "columns: sum": "each column's sum, for its mean",
    "columns: squared deviations": "each column's squared deviations from its mean",
    "libsvm: rows": "the number of rows in LIBSVM files",
    "libsvm: sum": "each feature's sum",
    "libsvm: squares": "each feature's sum of squares",
    "libsvm: squared deviations": "each feature's squared deviations from its mean",
    "sums of powers": "for a formula's `poly` of degree `d`: the sums of the standardized values' powers up to `2d`. "
    "The Hessian of least squares holds the same",
    "rows up to round numbers": "for a formula's knots: how many rows lie at or below each of "
    "some round numbers. No site counts fewer than `k` rows at either end, so its extremes stay hidden. Two counts may "
    "differ by 1, which shows that some row lies between their numbers, but not whose it is or what else it holds",
}

SUMS_OF_ROWS = {
    "rows:count": "the number of rows whose weight is above zero",
    "rows:weight": "their weight",
    "rows:counted weight": "the weight of the rows that a module's loss counts",
    "rows:empty agents": "the number of agents that have no rows",
    "rows:class weights": "the weight of each class",
    "rows:column moments": "each column's mean and spread",
    "rows:target moments": "the target's mean and spread",
    "rows:expected and seen": "a log-linear model's totals of exposure and outcome",
    "rows:column squares": "for a Cox model, each column's spread",
    "rows:events": "for a Cox model, the weight of the events",
    "rows:least value": "for a Cox model, a bound on the objective",
    "run:weights": "how many sites have weights other than 0 and 1, fractional ones, or fewer than `k` that differ "
    "from all their others",
    "objective:centred moments": "the moments of centred columns",
    "objective:custom moments": "your objective's `own_moments`",
}

SUMS_OF_THE_RULE = {
    "rule:rows": "the vote on all rows",
    "rule:columns": "the votes on the rows that differ from each column's usual value",
    "rule:columns of files": "the same for a file's columns, before their means are taken",
    "rule:remainders": "the votes on the rows that have none of a group of one-hot columns",
    "rule:targets": "the votes on events, or on targets that differ from the usual value. For classes, how many "
    "sites have too few of some class",
    "rule:classes": "the votes on each class that is still in doubt",
    "rule:folds": "the votes on each fold, and on each class in it",
    "rule:merged folds": "the same for each way of merging the folds",
    "rule:has weights": "how many sites have weights",
    "rule:short groups": "how many sites have a small remainder, and among which columns",
    "rule:rows of categories": "where a remainder is in doubt: the number of rows in each category, and in all",
    "rule:pairs of categories": "where a remainder is in doubt: for each pair of categories, 2 from every site where "
    "it occurs, and 1 from every other at which no nearly complete group has both",
}

SUMS_OF_METHODS = {
    "start:models": "the mean of the starting models",
    "curvature:diagonal": "for a rough form of the Hessian, its diagonal; from a start other than zero, also "
    "the objective there and at zero",
    "curvature:directions": "for a low-rank form, the Hessian's products with its leading directions",
    "curvature:row moments": 'for `"by_class"`, the rows\' mean and their scatter along their leading directions',
    "curvature:rough form": "the rough form itself, for the proof of convergence",
    "fedavg:models": "in each round of FedAvg and its kin: the chosen agents' share of the rows, the mean by rows of "
    "their models after their local steps, and with SCAFFOLD that of their gradients",
    "gossip:start": "before gossip: the Hessian's diagonal, and the objective at zero and at the starting models; "
    "from a warm start also the gradient, and with an L1 term the signs of the weights",
    "gossip:audit": "during gossip: six numbers about the agents' disagreement, moves and curvature",
    "constants:mean convexity": "the mean of the agents' constants of strong convexity",
    "paper:gradient at zero": "for the paper's algorithms, the gradient at zero",
    "paper:hessian at zero": "the Hessian of a quadratic objective",
    "paper:constant model": "the objective at a model that has only an intercept",
    "paper:squared norm": "the squared norms of the agents' gradients, multipliers or bounds, added up",
    "paper:mean model": "the mean of the agents' models",
    "paper:accuracy": "the duality gap and the agents' disagreement",
}

SUMS_OF_STOPPING = {
    "check:gradient calls": "the work that was done",
    "check:models": "the same, the sum of the agents' models, and how many have a zero at each place",
    "check:values": "the objective at the agents' mean and at zero, their disagreement, and slopes along the last move",
    "proof:derivatives": "where the steps' sums prove too little: the gradient, and the Hessian with `step:row bound`. "
    "With a rough form, only the Hessian's diagonal and the intercepts' block. Under masks a whole Hessian goes to the "
    "root instead",
    "proof:hessian product": "with a rough form, any number of products with the Hessian",
    "proof:bound terms": "a further gradient or value, for the proof of convergence",
    "proof:conjugates": "the agents' conjugate functions at their multipliers, added up",
    "proof:models that differ": "how many agents' models differ from the mean",
    "proof:values of models": "the objective at each agent's model",
    "proof:refined value": "the objective after a last Newton step",
    "proof:no optimum": "further values and gradients, to find that there is no optimum",
    "probe:faults": "at how many agents or sites the function is not convex, or has a wrong gradient",
    "probe:faulty agents": "which agents those are",
    "probe:not finite": "how many agents' functions are not finite",
    "probe:finite steps": "for how many steps each agent's function was finite",
    "run:restored sum": "a check's or an audit's sum that was on its way when a checkpoint was written, sent again",
}

SUMS_OF_ESTIMATORS = {
    "folds:totals": "each fold's share of the rows, and for a Cox model its events and a bound on its objective",
    "folds:gradient at start": "the gradient at the start, which sets the largest L1 penalty",
    "effects:fixed": "with fixed site effects: their mean over all rows, the weight of those rows, and the number "
    "of sites whose effect is infinite. With cross-validation, the same for each fold and penalty",
    "effects:events": "with random site effects, the number of events",
    "personal:curvature": 'with `personal_penalty="auto"`, the mean curvature',
    "personal:losses": "each of its penalties' held-out loss",
    "hits and losses": "the totals behind a classifier's accuracy and loss",
    "targets": "the number or weight of the scored rows, and the sum of their targets",
    "deviances": "the deviances of the model and of a constant one, or the totals behind them",
    "concordant pairs": "the totals behind a Cox model's concordance",
    "score tallies": "the totals behind any other score. For the AUC under masks those are two numbers: the pairs of "
    "a negative and a positive row within each site, and how many of them are in order. So it is the mean of the "
    "sites' own AUCs, weighted by their pairs",
    "score moments": "only without masks: the scores' mean and spread, for the AUC's histograms",
}

PRIVATE_SUMS = {
    "private:count": "the number of rows, with noise",
    "private:mean": "their sum, with noise",
    "private:covariance": "the sum of their clipped outer products, with noise",
    "private:norms": "a histogram of their lengths, with noise",
    "private:targets": "a histogram of their classes or of their targets' deviations, with noise",
    "private:gradient": "the sum of their clipped gradients at each of 20 steps, with noise",
}

PARTS_OF_A_STEP = {
    "step:value": "the objective at the step's model",
    "step:gradient calls": "the work that was done",
    "step:value at zero": "the objective at zero",
    "step:row bound": "the squared length of each agent's longest row, in units of the columns' root mean squares, "
    "added up",
    "step:gradient": "the gradient",
    "step:curvature": 'the Hessian, or a rough form of it. For `"by_class"` that is each class\'s '
    "weighted count, sums and squares of the rows, and their scatter along a few directions, all of which follow from "
    "the Hessian",
    "step:line search": "the objective along a move that has failed",
    "step:bound terms": "a further gradient, for the proof of convergence",
}
"""They travel end to end, in this order."""

ROUNDED_SUMS = {
    "step:rounded": "with compression: a step's single numbers, and its rounded gradient and Hessian",
}

SUMS_AT_THE_ROOT = {
    "step:closing": "at the end of compression: a step's single numbers, the exact gradient, and the Hessian's "
    "unpenalised rows. The others get what they get from any step",
    "proof:derivatives at root": "where the steps' sums prove too little: the gradient, the Hessian and "
    "`step:row bound`. The others get the gradient, that bound, the diagonal, and a step with its product",
    "proof:request to root": "nothing. The others get a further product with that Hessian, or with its inverse",
    "inference:totals": "after an unpenalised fit: the deviance, Pearson's statistic, the numbers of rows and events, "
    "the Hessian, and the outer products of the rows' and the agents' gradients. With weights, also the rows' products "
    "under squared weights, the unweighted counts and the sum of the weights' logarithms, unless all but a few of some "
    "site's weights are equal. The others get the standard errors, the counts and the figures of fit",
    "inference:separation": "after a fit without an optimum: the gradient and the Hessian. The others learn which "
    "columns separate",
    "effects:criterion": "with random site effects, at each of about ten variances: the criterion and its first two "
    "derivatives in the model and the variance, or the matrices that they follow from, and the rows' summed curvature. "
    "The others get the next model and variance, the criterion and the standard errors",
}

MAXIMA = {
    "constants:extremes": "the least strong convexity, the greatest smoothness, and whether a conjugate is lacking",
    "proof:worst excess": "how far the worst agent's model lies above the mean",
    "paper:smoothness": "the greatest smoothness after `even_out`",
    "paper:ridge": "the greatest weight of an L2 penalty",
    "paper:column bounds": "each column's largest magnitude",
    "paper:range of points": "for a barycenter, the least and greatest of each coordinate",
}

GATHERED = {
    "gossip:sizes": "each agent's share of all rows, if some agent has none",
    "proof:models": "each agent's model, where nothing else bounds the worst one",
    "fit:models": "each agent's model after gossip, unless `gather_models=False`",
}

EXCHANGES = {
    "gossip:models": "in every round, the agent's model, or its rounded change, or a mix of models",
    "gossip:curvature": "at each refresh, the agent's Hessian or the part that `curvature` names, with its model. "
    "When Hessians are averaged over hops, also its share of all rows",
    "gossip:baseline": "in a primal baseline, the agent's model. With DIGing and Acc-DNGD, also its estimate of the "
    "mean gradient",
    "paper:relay": "with `neighbours_only`, parts of the paper's sums and maxima, and vectors for the graph's spectrum",
}

TABLES = (
    Table("Words", Kind.WORD, WORDS),
    Table("Words that only a cluster sends", Kind.WORD, WORDS_OF_CLUSTERS, in_federations=False),
    Table("Notes", Kind.NOTE, NOTES),
    Table("Counts over files", Kind.SUM, COUNTS_OF_FILES, words_in_clusters=True),
    Table("Sums over files", Kind.SUM, SUMS_OF_FILES),
    Table("Sums over encoded rows", Kind.SUM, SUMS_OF_ROWS),
    Table("Sums of the rule on few rows", Kind.SUM, SUMS_OF_THE_RULE),
    Table("The sum of a step", Kind.ROOT_SUM, PARTS_OF_A_STEP),
    Table("Other sums of the methods", Kind.SUM, SUMS_OF_METHODS),
    Table("Sums of the stopping rule", Kind.SUM, SUMS_OF_STOPPING),
    Table("Sums of searches and scores", Kind.SUM, SUMS_OF_ESTIMATORS),
    Table("Other sums at the root", Kind.ROOT_SUM, SUMS_AT_THE_ROOT),
    Table("The sums of a private fit", Kind.SUM, PRIVATE_SUMS),
    Table("Rounded sums", Kind.ROUNDED_SUM, ROUNDED_SUMS),
    Table("Maxima", Kind.MAXIMUM, MAXIMA),
    Table("Gathered values", Kind.GATHER, GATHERED),
    Table("Exchanges between neighbours", Kind.EXCHANGE, EXCHANGES),
)


def plain_name(name: str) -> str:
    """``name`` without the ``PREFIXES`` that stand before a name of the catalogue."""
    if any(name in table.holds for table in TABLES):
        return name
    for prefix in PREFIXES:
        if name.startswith(prefix):
            return plain_name(name.removeprefix(prefix))
    return name


def look_up(name: str) -> tuple[Table, str] | None:
    """The table that has ``name``, and what it holds. None for a name that is not the package's."""
    name = plain_name(name)
    for table in TABLES:
        if name in table.holds:
            return table, table.holds[name]
    return None
