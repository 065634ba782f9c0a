"""Harrell's concordance of risks and survival times, in time n log² n."""

import numpy as np


def concordant_pairs(risks: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """How many comparable pairs the risks put in order, with a half for a tie, and how many there are."""
    if y.shape[1] == 3:
        # Take away the pairs of an event and a row that had yet to enter: those that it makes with censored entries.
        has_event, entries = y[:, 2] > 0, np.c_[y[:, 0], np.zeros(len(y))]
        with_entries = concordant_pairs(np.r_[risks[has_event], risks], np.r_[y[has_event, 1:], entries])
        early = np.subtract(with_entries, concordant_pairs(risks[has_event], y[has_event, 1:]))
        return tuple(np.subtract(concordant_pairs(risks, y[:, 1:]), early).tolist())
    # By falling time, the censored first: an event is compared with all rows before its own time's events.
    order = np.lexsort((y[:, 1], -y[:, 0]))
    ranks, (times, events) = np.unique(risks[order], return_inverse=True)[1], y[order].T
    opens = np.r_[True, (np.diff(times) != 0) | (np.diff(events) != 0)][: len(times)]
    before, own = np.maximum.accumulate(np.arange(len(times)) * opens)[events > 0], ranks[events > 0]
    agreeing, n = 0.0, len(ranks)
    for level in range(n.bit_length()):  # the first `before` rows are one sorted block for each of its bits
        keys = np.sort((np.arange(n) >> level) * n + ranks)
        chosen = (before >> level) & 1 == 1
        block = (before[chosen] >> level) - 1
        lower, upper = (np.searchsorted(keys, block * n + own[chosen], side) for side in ("left", "right"))
        agreeing += float(((lower + upper) / 2 - (block << level)).sum())
    return agreeing, float(before.sum())
