"""Inside and outside over a dense chart in log space: slow, and right at any scale."""

import math

from itgtorch._numba.compilation import helper
from itgtorch.chart.backends.cpu.edges import Edges, list_edges, new_edges, root_of
from itgtorch.chart.backends.cpu.inside import INSIDE_PLANES, Chart, fill_matrices, in_plane
from itgtorch.chart.backends.cpu.triangles import place
from itgtorch.chart.host.pair import ANY, NEVER, NOT_INVERTED, TERMINAL, Tally, box_of, credit, kind_of, pack

LOG_SPACE_PLANES = 2 * INSIDE_PLANES  # each node's log inside sum, and its posterior
NEGLIGIBLE = 60.0  # nats below the best edge, where even a million edges stay under float64's rounding


@helper(allocates=False)
def to_shares(edges: Edges, count: int) -> float:
    """Replace the edges' scores by their shares of the total, and return the log of the total."""
    best, total = NEVER, 0.0
    for edge in range(count):
        best = max(best, edges.score[edge])
    for edge in range(count):
        behind = best - edges.score[edge]
        edges.score[edge] = math.exp(-behind) if behind < NEGLIGIBLE else 0.0
        total += edges.score[edge]
    scale = 1.0 / total
    for edge in range(count):
        edges.score[edge] *= scale
    return best + math.log(total)


@helper()
def log_inside(chart: Chart) -> float:
    edges = new_edges(chart)
    for t in range(1, chart.pair.n + 1):
        for s in range(t - 1, -1, -1):
            for v in range(1, chart.pair.m + 1):
                for u in range(v):
                    for kind in range(ANY, NOT_INVERTED + 1):
                        count = list_edges(chart, pack(kind, s, t, u, v), edges)
                        in_plane(chart, kind, s, t)[place(u, v)] = to_shares(edges, count)
    return to_shares(edges, list_edges(chart, root_of(chart), edges))


@helper()
def log_outside(chart: Chart, tally: Tally) -> None:
    """Hand each node's posterior down to its children, which keeps it in [0, 1] however large the scores are."""
    n, m, edges = chart.pair.n, chart.pair.m, new_edges(chart)
    fill_matrices(chart, in_plane(chart, ANY + INSIDE_PLANES, 0, 1), INSIDE_PLANES * n * (n + 1) // 2, 0.0)
    _hand_down(chart, root_of(chart), 1.0, edges, tally)
    for t in range(n, 0, -1):
        for s in range(t):
            for v in range(1, m + 1):
                for u in range(v):
                    for kind in range(ANY, NOT_INVERTED + 1):
                        posterior = in_plane(chart, kind + INSIDE_PLANES, s, t)[place(u, v)]
                        if posterior > 0.0:
                            _hand_down(chart, pack(kind, s, t, u, v), posterior, edges, tally)


@helper(allocates=False)
def _hand_down(chart: Chart, node: int, posterior: float, edges: Edges, tally: Tally) -> None:
    count = list_edges(chart, node, edges)
    to_shares(edges, count)
    for edge in range(count):
        amount = posterior * edges.score[edge]
        if amount > 0.0:
            credit(chart.pair, tally, node, edges.left[edge], edges.right[edge], amount)
            for child in (edges.left[edge], edges.right[edge]):
                if kind_of(child) != TERMINAL:
                    s, t, u, v = box_of(child)
                    in_plane(chart, kind_of(child) + INSIDE_PLANES, s, t)[place(u, v)] += amount
