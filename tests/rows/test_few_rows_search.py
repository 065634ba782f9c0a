"""A seeded search over small random federations, for any total that breaks the rule on few rows."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import torchdual as td
from tests.curious import federated
from torchdual.fitting.selection import cross_validation, select
from torchdual.rows import scattered
from torchdual.rows.profile import Profile


def invent(rng):
    """Rows with rare columns, categories and classes, and which columns are one-hot groups."""
    owner = np.repeat(np.arange(size := rng.integers(3, 5)), rng.integers(10, 40, size))

    def rare():
        return rng.random(len(owner)) < rng.choice([0, 0.03, 0.1, 0.5], size)[owner]

    blocks, groups = [rng.normal(size=(len(owner), 1))], []
    for _ in range(rng.integers(2, 5)):
        if rng.random() < 0.5:
            blocks.append((rng.choice([0, 7]) + rare() * rng.choice([1.0, -2.5]))[:, None])
            continue
        width, first = rng.integers(2, 5), sum(block.shape[1] for block in blocks)
        codes = np.where(rare(), rng.integers(width), rng.integers(1, width, len(owner)))
        blocks.append(np.eye(width)[codes] * ~(rare() & rare())[:, None])
        groups.append(range(first, first + width))
    y = np.where(rare(), 2, rng.integers(0, 2, len(owner)))
    y[:9] = np.arange(9) % 3  # a class that no site may name is refused
    X = np.hstack(blocks)
    order = rng.permutation(X.shape[1]) if rng.random() < 0.3 else np.arange(X.shape[1])
    groups = [order.argsort()[group] for group in groups]
    return X[:, order], y, 1.0 * (rng.random(len(owner)) > rng.choice([0, 0.15])), owner, groups


def breaches(X, y, live, owner, groups, least):
    """Each column, remainder or class that has 1 to ``least − 1`` live rows outside of some site."""
    for site in np.unique(owner):
        rows, labels = X[foreign := live & (owner != site)], y[foreign]
        cells = {"rows": len(rows), **{f"class {label}": (labels == label).sum() for label in np.unique(y)}}
        for place, column in enumerate(rows.T):
            cells[f"column {place}"] = len(column) - np.unique(column, return_counts=True)[1].max(initial=0)
        cells.update({f"remainder of {group}": (~rows[:, group].any(1)).sum() for group in groups})
        yield from (name for name, count in cells.items() if 0 < count < least)


def as_summed(objective):
    """The features and classes that an objective really holds, from its scores."""
    width, slots = objective.dim // objective.outputs, objective.rows.blocks.slots
    units = objective.models.new_zeros(width - 1, objective.dim)
    units[:, : width - 1].fill_diagonal_(1)
    X = np.column_stack([objective.scores(unit)[slots, 0].numpy() for unit in units])
    return X, objective.targets[slots].numpy().argmax(1)


@pytest.mark.parametrize("seeds", [range(20)])
def test_no_column_remainder_class_or_fold_breaks_the_rule(monkeypatch, seeds):
    class Searched(Exception):
        pass

    wholes_by_rank = {}

    def stop(problem, grid, folding, folds, *_):
        raise Searched(as_summed(problem.mean_loss), [fold.scored > 0 for fold in folds])

    def note_the_whole(spec, problem, agreement, *rest):
        wholes_by_rank[agreement.sites.rank] = as_summed(problem.mean_loss)
        return cross_validation.choose_penalty(spec, problem, agreement, *rest)

    monkeypatch.setattr(cross_validation, "_fit_folds", stop)
    monkeypatch.setattr(select, "choose_penalty", note_the_whole)
    faulty = searched = 0
    for seed in seeds:
        X, y, weights, owner, groups = invent(rng := np.random.default_rng(seed))
        least, cv, form = int(rng.integers(2, 4)), int(rng.integers(2, 7)), [np.asarray, sp.csr_array][seed % 2]

        def work(k, _, X=X, y=y, weights=weights, owner=owner, cv=cv, form=form):
            model = td.DualLogisticRegressionCV(Cs=1, cv=cv)
            with pytest.raises((Searched, td.InputError)) as caught:
                model.fit(form(X[owner == k]), y[owner == k], weights[owner == k])
            return wholes_by_rank.pop(k), caught.value.args if caught.type is Searched else None

        with warnings.catch_warnings(action="ignore"):
            wholes, searches = zip(*federated(work, least, owner.max() + 1)[0], strict=True)
        kept, labels = map(np.concatenate, zip(*wholes, strict=True))
        faulty += any(breaches(X, y, weights > 0, owner, groups, least))
        assert not [*breaches(kept, labels, weights > 0, owner, groups, least)], seed
        if searches[0]:
            searched += 1
            (kept, labels), folds = (
                map(np.concatenate, zip(*(s[0] for s in searches), strict=True)),
                [s[1] for s in searches],
            )
            for fold in np.concatenate(folds, 1):
                assert not [*breaches(kept, labels, fold & (weights > 0), owner, groups, least)], seed
    assert min(faulty, searched) >= len(seeds) / 3


def invent_groups(rng):
    """Only one-hot groups, with shuffled columns. Sites lack some categories, and a few rows have none."""
    counts = np.r_[rng.choice([6, 15, 40], 2), rng.choice([2, 6, 15, 40], rng.integers(1, 4))]
    owner = np.repeat(np.arange(size := len(counts)), counts)
    blocks = []
    for width in rng.integers(2, 5, rng.integers(1, 4)):
        shares = np.c_[rng.dirichlet(np.full(width, rng.choice([0.3, 3])), size), rng.choice([0, 0.03, 0.3], size)]
        blocks.append(np.eye(width + 1)[[rng.choice(width + 1, p=p / p.sum()) for p in shares[owner]], :width])
    X = np.hstack(blocks)
    return X[:, rng.permutation(X.shape[1])], owner


def every_group(X):
    """By trying all sets of columns, whether or not they were made as one group."""
    sets = itertools.chain(*(itertools.combinations(np.flatnonzero(X.any(0)), size) for size in range(2, 13)))
    return [list(group) for group in sets if X[:, group].sum(1).max() < 2]


def kept_columns(X, owner, least, form=np.asarray):
    def work(k, _):
        own = X[owner == k]
        return td.LeastSquares([(form(own), np.random.default_rng(k).normal(size=len(own)))], l2=1.0).left_out

    left_out = federated(work, least, owner.max() + 1)[0]
    assert all(theirs == left_out[0] for theirs in left_out)
    return X * ~np.isin(np.arange(X.shape[1]), left_out[0])


@pytest.mark.parametrize("seeds", [range(60)])
def test_no_set_of_columns_is_a_group_that_breaks_the_rule(seeds):
    faulty = 0
    for seed in seeds:
        X, owner = invent_groups(rng := np.random.default_rng(seed))
        least, same = int(rng.integers(2, 5)), np.ones(len(X), bool)
        with warnings.catch_warnings(action="ignore"):
            kept = kept_columns(X, owner, least, [np.asarray, sp.csr_array][seed % 2])
        faulty += any("remainder" in name for name in breaches(X, same, same, owner, every_group(X), least))
        assert not [*breaches(kept, same, same, owner, every_group(kept), least)], seed
    assert faulty >= len(seeds) / 4


def far_apart():
    """The columns 0, 1 and 3 are a group. The site with the one row outside of it has no row in column 3."""
    codes = np.r_[np.arange(19) % 2, 3, np.arange(40) % 3]
    X = np.insert(np.eye(4)[codes, :3], 2, np.random.default_rng(0).normal(size=60), 1)
    return X, np.repeat(np.arange(3), 20)


@pytest.mark.parametrize("patience", [scattered.PATIENCE, 0])
def test_a_group_is_found_though_the_short_site_sees_only_a_run_or_gives_up(monkeypatch, patience):
    monkeypatch.setattr(scattered, "PATIENCE", patience)
    with pytest.warns(td.DataWarning, match="feature 3 is left out"):
        assert kept_columns(*far_apart(), 3).any(0).tolist() == [True, True, True, False]


def test_the_likeliest_of_too_many_groups_are_checked_with_a_warning(monkeypatch):
    monkeypatch.setattr(scattered, "MOST_GROUPS", 0)
    with pytest.warns(td.DataWarning) as caught:
        assert not kept_columns(*far_apart(), 3)[:, 3].any()
    assert any("the likeliest other sets are checked" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_profile_agrees_with_counting_by_hand(form):
    rng = np.random.default_rng(0)
    for _ in range(60):
        n_rows, few = rng.integers(0, 12), int(rng.integers(2, 5))
        X = np.c_[
            np.eye(4)[rng.integers(0, 4, n_rows), :3], rng.choice([0, 0, 0, 0, 1, -2], (n_rows, 2)), np.ones(n_rows)
        ]
        profile = Profile.of(lambda X=X: [form(X[:3]), form(X[3:])], 6, few)
        values = [np.unique(column, return_counts=True)[1] for column in X.T]
        assert np.minimum(profile.differing, few).tolist() == [min(n_rows - v.max(initial=0), few) for v in values]
        flags = np.zeros((3, 6), bool)
        for first, last in itertools.combinations_with_replacement(range(6), 2):
            hits = (X[:, first : last + 1] > 0).sum(1)
            is_run = (hits < 2).all() and all(len(own) < 3 for own in values[first : last + 1])
            count = (hits == 0).sum() if is_run else n_rows
            assert profile.remainders(np.array([first]), np.array([last])) == count
            if is_run and 0 < count < few:
                flags[0, first] = flags[1, last] = flags[2, first : last + 1] = True
        assert (profile.short_runs(few) == flags).all()
