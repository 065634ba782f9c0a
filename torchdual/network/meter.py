"""What messages cost when every agent is a site of its own, however they are really spread over processes."""

from dataclasses import dataclass

from torchdual.graph import Graph, Tree


@dataclass
class Traffic:
    """What a run has communicated. The counts do not depend on how agents are spread over processes."""

    rounds: int = 0
    """Steps in which the method mixes the agents' models: exchanges between neighbours, or passes along the tree."""
    floats_sent: int = 0
    """Numbers that crossed an edge in those, summed over all edges and both directions."""
    reductions: int = 0
    """Network-wide sums, maxima and gathers."""
    floats_reduced: int = 0
    """The summed lengths of those reductions' totals."""
    total_rounds: int = 0
    """Steps in which any message crossed an edge. Messages that share a step count once."""
    total_floats: int = 0
    """All numbers in those messages."""


class Meter:
    """Keeps the two totals, on a network that delivers every message in one step."""

    def __init__(self, graph: Graph, tree: Tree) -> None:
        self.n_links, self.n_branches, self.sum_rounds = 2 * graph.n_edges, graph.n_agents - 1, 2 * tree.depth

    def exchange(self, traffic: Traffic, width: int) -> None:
        """Every agent sends ``width`` numbers to each neighbour."""
        traffic.total_rounds += 1
        traffic.total_floats += self.n_links * width

    def send_sum(self, traffic: Traffic, up: int, down: int) -> int:
        """``up`` numbers start to climb each branch, and ``down`` will return. Gives the step at which all have."""
        traffic.total_floats += self.n_branches * (up + down)
        return traffic.total_rounds + self.sum_rounds

    def wait(self, traffic: Traffic, step: int) -> None:
        traffic.total_rounds = max(traffic.total_rounds, step)
