"""Keep an experiment's results: a row for each run, its curves, and the same for TensorBoard."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from recipes.paper.race import Race, Trace

POINTS = 150


class Results:
    """One experiment's settings and output folder. The files are complete after every run, should it be cut short."""

    def __init__(self, folder: Path, quick: bool, data: Path | None, longer: int = 1) -> None:
        self.folder, self.quick, self.data, self.longer = folder, quick, data, longer
        self._rows: list[dict[str, Any]] = []
        folder.mkdir(parents=True, exist_ok=True)

    def add(self, race: Race, problem: str, topology: str, method: str, variant: str, trace: Trace) -> None:
        keys = {"problem": problem, "graph": topology, "agents": race.graph.n_agents, "method": method}
        keys["variant"] = variant
        kept = np.unique(np.geomspace(1, len(trace.rounds), POINTS).round().astype(int)) - 1
        curve = pd.DataFrame(
            {name: np.array(getattr(trace, name))[kept] for name in ("rounds", "distance", "consensus")}
        )
        first = not self._rows
        table = pd.concat([pd.DataFrame(keys, index=curve.index), curve], axis=1)
        table.to_csv(self.folder / "curves.csv", mode="w" if first else "a", header=first, index=False)

        apart = np.flatnonzero(~(np.array(trace.consensus) <= race.target))
        agreed = apart[-1] + 1 if len(apart) else 0
        self._rows.append(
            {
                **keys,
                "chi": race.graph.chi,
                "step": trace.step,
                "target": race.target,
                "reached": trace.reached,
                "rounds": trace.rounds[-1],
                "rounds_to_consensus": trace.rounds[agreed] if agreed < len(trace.rounds) else None,
                "distance": trace.distance[-1],
                "floats_sent": trace.floats_sent,
                "gradient_calls": trace.gradient_calls,
            }
        )
        pd.DataFrame(self._rows).to_csv(self.folder / "summary.csv", index=False)

        run = Path(*(_slug(str(part)) for part in keys.values()))
        with SummaryWriter(str(self.folder / "tensorboard" / run), purge_step=0) as writer:
            for name in ("distance", "consensus"):
                for rounds, value in zip(curve["rounds"], curve[name], strict=True):
                    if 0 < value < np.inf:
                        writer.add_scalar(f"log10_{name}", np.log10(value), rounds)
        outcome = "reached" if trace.reached else f"at {trace.distance[-1]:.1e}, did not reach"
        print(
            f"{' | '.join(map(str, keys.values()))}: {outcome} {race.target:g} in {trace.rounds[-1]:,} rounds",
            flush=True,
        )


def _slug(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text.replace("–", "-")).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w.]+", "-", plain.replace("'", "")).strip("-").lower()
