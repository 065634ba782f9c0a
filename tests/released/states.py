"""Runs whose ``state_dict`` is kept. Run as a module, this writes the files of the current format."""

from pathlib import Path

import torch

import torchdual as td
from tests.reference import classification

FORMATS = Path(__file__).parents[1] / "formats"
X, Y = classification(48, 3)
L2, L1, LATER = 0.1, 0.05, 3


def logistic(**options):
    return td.Logistic(td.split(X, Y, 4, by="label"), **{"l2": L2, "intercept": False, **options})


RUNS = {
    "full": lambda: td.DualFGM(logistic(), "ring", curvature="full"),
    "gossip": lambda: td.DualFGM(logistic(), "ring", mixing="gossip"),
    "compressed": lambda: td.DualFGM(logistic(), "ring", compression=True),
    "compressed-gossip": lambda: td.DualFGM(logistic(), "ring", mixing="gossip", compression=True),
    "low-rank": lambda: td.DualFGM(logistic(), "ring", curvature="low_rank"),
    "diagonal": lambda: td.DualFGM(logistic(), "ring", curvature="diagonal"),
    "private": lambda: td.DualFGM(logistic(), "ring", share_hessians=False),
    "l1": lambda: td.DualFGM(logistic(l1=L1), "ring"),
    "admm": lambda: td.ADMM(logistic(), "ring"),
    "nids": lambda: td.NIDS(logistic(), "ring"),
    "acc-dngd": lambda: td.AccDNGD(logistic(), "ring"),
    "dual-ascent": lambda: td.DualAscent(logistic(), "ring"),
    "printed": lambda: td.paper.algorithm(7, logistic(), "ring", eps=1e-9),
    "sliding": lambda: td.paper.sliding(
        td.paper.Hinge(td.split(X, Y, 4, by="label"), l2=1.0, intercept=False), "ring", eps=0.05
    ),
}


def after_step(optimizer):
    optimizer.step()
    return optimizer.objective.models.detach().clone()


if __name__ == "__main__":
    for name, build in RUNS.items():
        optimizer = build()
        for _ in range(2 if optimizer.mixing == "tree" else 5):
            optimizer.step()
        saved = {"state": optimizer.state_dict(), "later": torch.stack([after_step(optimizer) for _ in range(LATER)])}
        torch.save(saved, FORMATS / f"state-{saved['state']['format']}-{name}.pt")
