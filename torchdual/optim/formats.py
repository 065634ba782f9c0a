"""The versions of a ``state_dict``, and the way from each to the next."""

from typing import Any

from torchdual.errors import InputError

FORMAT = 2
RENAMED_IN_2 = {"stretch": "stage_factor", "basis_scale": "typical", "centre": "relaxed"}


def upgrade(saved: dict[str, Any]) -> dict[str, Any]:
    """``saved`` in the current format. It is not changed."""
    if saved.get("format") not in range(1, FORMAT + 1):
        raise InputError(f"the state has format {saved.get('format')!r}; this version reads 1 to {FORMAT}")
    if saved["format"] == 1:
        state = {RENAMED_IN_2.get(name, name): value for name, value in saved["state"].get(0, {}).items()}
        # Format 1 did not count the rounds of its reductions, so the totals go on from what is known.
        traffic = {"total_rounds": saved["traffic"]["rounds"], "total_floats": saved["traffic"]["floats_sent"]}
        traffic["total_bytes"] = traffic["total_floats"] * saved["models"].element_size()
        saved = {**saved, "state": {0: state}, "traffic": {**traffic, **saved["traffic"]}, "format": 2}
        saved.update(working_models=saved["models"], outdated=False)
    return saved
