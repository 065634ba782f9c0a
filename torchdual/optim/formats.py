"""The versions of a ``state_dict``, and the way from each to the next."""

import math
from typing import Any

from torchdual.errors import InputError

FORMAT = 4
RENAMED_IN_2 = {"stretch": "stage_factor", "basis_scale": "typical", "centre": "relaxed"}
DECISION_IN_3 = (
    *("accepted", "value", "origin_value", "estimate", "bound", "mean_calls", "momentum"),
    *("solving", "searching", "proving", "refinable", "stuck"),
)
ROOT_IN_3 = {
    "pooled_gradient": "gradient",
    "pooled_curvature": "curvature",
    "secant_moves": "past_moves",
    "secant_changes": "past_changes",
    "reach": "row_bound",
    **{name: name for name in ("descent", "damping", "failures", "least_descent", "idle_steps", "is_exact")},
}
DROPPED_FROM_TREE_IN_3 = ("x", "gradient", "at_centre", "boldness")


def upgrade(saved: dict[str, Any]) -> dict[str, Any]:
    """Return ``saved`` in the current format, without changing it."""
    if saved.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"the state has format {saved.get('format')!r}; this version reads 1 to {FORMAT}")
    for upgrade_once in (_to_2, _to_3, _to_4)[saved["format"] - 1 :]:
        saved = upgrade_once(saved)
    return saved


def _to_2(saved: dict[str, Any]) -> dict[str, Any]:
    state = {RENAMED_IN_2.get(name, name): value for name, value in saved["state"].get(0, {}).items()}
    # Format 1 did not count the rounds of its reductions, so the totals go on from what is known.
    traffic = {"total_rounds": saved["traffic"]["rounds"], "total_floats": saved["traffic"]["floats_sent"]}
    traffic["total_bytes"] = traffic["total_floats"] * saved["models"].element_size()
    saved = {**saved, "state": {0: state}, "traffic": {**traffic, **saved["traffic"]}, "format": 2}
    return {**saved, "working_models": saved["models"], "outdated": False}


def _to_3(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept a tree's fields side by side: those of its agents, of its root, and of the root's decision."""
    old = saved["state"].get(0, {})
    if not {"pooled_curvature", "boldness", "secant_moves"} <= old.keys():
        return {**saved, "format": 3}
    moved = {*DECISION_IN_3, *ROOT_IN_3, *DROPPED_FROM_TREE_IN_3}
    state = {name: value for name, value in old.items() if name not in moved}
    state["decision"] = {name: old[name] for name in DECISION_IN_3}
    state["root"] = {new: old[name] for name, new in ROOT_IN_3.items() if name in old}
    state["root"]["rejections"] = round(-math.log2(max(old["boldness"], 1e-9)))
    return {**saved, "state": {0: {**state, "updates": old["step"] - 1}}, "format": 3}


def _to_4(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 4 adds ``starts_at_optimum`` to the state of gossip. Its default suits every older state."""
    return {**saved, "format": 4}
