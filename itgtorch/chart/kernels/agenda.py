"""The cells proposed for one source end, and the forest that the survivors are moved to."""

from typing import NamedTuple

import numpy as np

from itgtorch.chart.kernels.compilation import helper
from itgtorch.chart.kernels.forest import Forest
from itgtorch.chart.kernels.pair import NEVER, Pair, fill

PROPOSAL = np.dtype(
    [("node", "i8"), ("value", "f8"), ("regret", "f8"), ("slot", "u4"), ("last_edge", "i4"), ("previous", "i8")]
)
EDGE = np.dtype([("weight", "f8"), ("left", "u4"), ("right", "u4"), ("previous", "i8")])
COUNTS = np.dtype([("proposals", "i8"), ("edges", "i8"), ("vertices", "i8")])


class Agenda(NamedTuple):
    """Proposals are chained by bucket, and edges by proposal, through `previous`; -1 ends a chain."""

    proposals: np.ndarray
    edges: np.ndarray
    buckets: np.ndarray
    slots: np.ndarray  # a hash table. A slot is in use if its proposal points back, so it never needs clearing.
    counts: np.ndarray
    forest: Forest


@helper()
def new_agenda(pair: Pair, edges_a_word: int, vertices_a_word: int) -> Agenda:
    vertices, edges = pair.n * vertices_a_word + 2, pair.n * (edges_a_word + vertices_a_word) + 1
    nodes, values, starts = (
        np.empty(vertices, np.int64),
        np.empty(vertices, np.float64),
        np.empty(vertices + 1, np.int64),
    )
    nodes[0], values[0], starts[0], starts[1] = 0, 0.0, 0, 0
    forest = Forest(pair, nodes, values, starts, np.empty((edges, 2), np.uint32), np.empty(edges, np.float64))
    room = edges_a_word + vertices_a_word
    slots = 2
    while slots <= room:
        slots *= 2
    buckets, counts = np.empty(pair.n + 1, np.int64), np.empty(1, COUNTS)
    fill(buckets, -1)
    counts[0].proposals, counts[0].edges, counts[0].vertices = 0, 0, 1
    return Agenda(np.empty(room, PROPOSAL), np.empty(room, EDGE), buckets, np.empty(slots, np.uint32), counts, forest)


@helper(allocates=False, inline=True)
def propose(agenda: Agenda, bucket: int, node: int, value: float, regret: float) -> int:
    """Find or make the proposal of `node`, and keep its better score."""
    counts, mask = agenda.counts[0], np.uint64(len(agenda.slots) - 1)
    slot = np.uint64(node) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40) & mask
    while agenda.slots[slot] < counts.proposals and agenda.proposals[agenda.slots[slot]].slot == slot:
        proposal = agenda.proposals[agenda.slots[slot]]
        if proposal.node == node:
            proposal.value, proposal.regret = max(proposal.value, value), min(proposal.regret, regret)
            return np.int64(agenda.slots[slot])
        slot = slot + np.uint64(1) & mask
    index = counts.proposals
    proposal = agenda.proposals[index]
    proposal.node, proposal.value, proposal.regret, proposal.slot = node, value, regret, slot
    proposal.last_edge, proposal.previous = -1, agenda.buckets[bucket]
    agenda.slots[slot] = agenda.buckets[bucket] = index
    counts.proposals += 1
    return index


@helper(allocates=False, inline=True)
def add_edge(agenda: Agenda, index: int, left: int, right: int, weight: float) -> None:
    counts, proposal = agenda.counts[0], agenda.proposals[index]
    edge = agenda.edges[counts.edges]
    edge.left, edge.right, edge.weight, edge.previous = left, right, weight, proposal.last_edge
    proposal.last_edge = counts.edges
    counts.edges += 1


@helper(allocates=False, inline=True)
def accept(agenda: Agenda, index: int) -> int:
    """Move a proposal and its edges to the forest, and return its vertex."""
    forest, proposal, vertex = agenda.forest, agenda.proposals[index], agenda.counts[0].vertices
    end, chained = forest.starts[vertex], np.int64(proposal.last_edge)
    while chained >= 0:
        edge = agenda.edges[chained]
        forest.children[end, 0], forest.children[end, 1], forest.weights[end] = edge.left, edge.right, edge.weight
        end, chained = end + 1, edge.previous
    forest.nodes[vertex], forest.values[vertex], forest.starts[vertex + 1] = proposal.node, proposal.value, end
    agenda.counts[0].vertices += 1
    return vertex
