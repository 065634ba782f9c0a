"""What the commands print and return."""

import json
import math
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TextIO

from torchdual.text import printable

if TYPE_CHECKING:
    from torchdual.network.sent import Sent
    from torchdual.training import Result

CONVERGED, FAILURE, BAD_INPUT, STOPPED_SHORT = 0, 1, 2, 3
COUNTS = (
    *("mixing", "total_rounds", "total_floats", "total_bytes", "rounds", "floats_sent", "reductions", "floats_reduced"),
    *("gradient_calls", "objective", "gap", "seconds", "covers", "run"),
)


def summarize(result: "Result") -> dict[str, Any]:
    return {"status": str(result.status), **{name: getattr(result, name) for name in COUNTS}, "advice": result.advice}


def describe(result: "Result", simulated: bool = True) -> str:
    """How the run ended. Agents in one process get the counts of a real network, and real sites ``describe_run``."""
    counts = f"{result.total_rounds:,} rounds in all" if simulated else f"{result.steps:,} steps"
    floats = f"{result.total_floats:,} floats sent, " if simulated else ""
    return (
        f"{result.status} after {counts} with {result.mixing} mixing, {floats}{result.seconds:.2f} s\n"
        f"objective {result.objective:.10g}; the worst agent's relative gap is at most {result.gap:.1e}"
    )


def describe_run(run: "Sent") -> str:
    return f"the sites took {run.trips:,} trips and sent {run.bytes:,} bytes, for all that this command did"


def say(*lines: str, file: TextIO | None = None) -> None:
    """Print lines that may hold text from users' files, on a terminal of any encoding."""
    file = file or sys.stdout
    encoding = file.encoding or "utf-8"
    text = "".join(f"{printable(line)}\n" for line in lines)
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", file=file, flush=True)


def tabulate(rows: Sequence[Sequence[str]]) -> list[str]:
    """Aligned lines, with the first column to the left and the others to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows]


def print_json(report: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(report), allow_nan=False))


def exit_code(result: "Result", *, explain: bool = True) -> int:
    """The code for a run's end. Any end but convergence is also explained on standard error."""
    if result.converged:
        return CONVERGED
    if explain:
        say(f"torchdual: {result.status}: {result.advice}", file=sys.stderr)
    return FAILURE if result.status in ("non_finite", "non_convex") else STOPPED_SHORT


def inert(cell: Any) -> Any:
    """A cell that neither a terminal nor a spreadsheet will run."""
    if not isinstance(cell, str):
        return cell
    formula = re.match(r"\s*[=+@-].", cell, re.DOTALL) and not re.fullmatch(r"[-+][\d.]+", cell)
    return "'" * bool(formula) + printable(cell)
