"""The second scorer. It reads the grammar's posteriors and decides on each link, so it can add links no tree holds.

A linear gate scores every cell. The few cells that pass it are the candidates. They go through a small graph network,
in which each gets messages from the candidates near it and from those that share its words.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import dropout, pad

from itgtorch.aligner.features import AROUND, shifted, soft_log, word_feature_names
from itgtorch.aligner.layers import Named, WordLayer
from itgtorch.aligner.scorer import Inputs
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.transfer import upload_together

NEAR = (*AROUND, (-2, 0), (2, 0), (0, -2), (0, 2))
POSTERIOR_FEATURES = ("posterior", "posterior_log", "link_score", *(f"posterior({a:+d},{b:+d})" for a, b in NEAR))
MAX_CANDIDATES = 32  # for one source word, which bounds the memory that a long, repetitive pair takes
GATE_BIAS = -5.5
ROUNDS = 2
MESSAGE = 8
DROPOUT = 0.1


class Graph(NamedTuple):
    """The candidate links, and the edges along which they pass messages.

    A round lays its messages out as the rows of one table, and each candidate receives some of those rows:

        | zeros | each candidate's, to its neighbours | source words' sums | others | target words' sums | others |

    A word's sum is of the messages that its candidates send to it. A candidate's "others" are that sum without its own.
    """

    cells: Tensor  # each candidate's index in the flattened [batch, source, target]
    words: tuple[Tensor, Tensor]  # its index in each side's flattened [batch, word]
    padded_words: tuple[Tensor, Tensor]  # the same with a spare word at both ends of each sentence
    sizes: tuple[int, int]  # how many padded words there are
    senders: Int[Tensor, "candidate row"]  # its NEAR ones; for each side the word before, the others, the word after

    @classmethod
    def of(cls, chosen: np.ndarray, device: torch.device) -> "Graph":
        """The indices are worked out on the host, which has to wait for their number in any case."""
        cells = np.flatnonzero(chosen)
        pair, i, j = np.unravel_index(cells, chosen.shape)
        pairs, rows, columns = chosen.shape[0], chosen.shape[1] + 2, chosen.shape[2] + 2
        own = np.arange(len(cells))
        # Candidates are numbered from 1 on a grid with a margin, so that a missing neighbour is number 0.
        places, numbers = (pair * rows + i + 2) * columns + j + 2, np.zeros((pairs * rows + 3) * columns, np.int64)
        numbers[places] = own + 1
        senders = [numbers[places[:, None] + [a * columns + b for a, b in NEAR]]]
        padded, sizes = (pair * rows + i + 1, pair * columns + j + 1), (pairs * rows, pairs * columns)
        start = 1 + len(own)
        for word, size in zip(padded, sizes, strict=True):
            senders.append(np.stack([word - 1, size + own, word + 1], 1) + start)
            start += size + len(own)
        words = pair * chosen.shape[1] + i, pair * chosen.shape[2] + j
        indices = upload_together([cells, *words, *padded, np.hstack(senders)], device)
        return cls(indices[0], (indices[1], indices[2]), (indices[3], indices[4]), sizes, indices[5])


class Exchange(nn.Module):
    """One round of message passing among the candidate links."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.send = nn.Linear(size, 3 * MESSAGE)
        self.receive = nn.Linear(size + (len(NEAR) + 6) * MESSAGE, size)

    def forward(self, state: Float[Tensor, "candidate unit"], graph: Graph) -> Float[Tensor, "candidate unit"]:
        nearby, *to_words = self.send(state).relu_().unflatten(1, (3, MESSAGE)).transpose(0, 1).contiguous()
        table = [nearby.new_zeros(1, MESSAGE), nearby]
        for message, word, size in zip(to_words, graph.padded_words, graph.sizes, strict=True):
            total = _sum_by_word(message, word, size)
            table += [total.tanh(), (total.index_select(0, word) - message).tanh_()]
        messages = nn.functional.embedding(graph.senders, torch.cat(table)).flatten(1)
        of_state, of_messages = self.receive.weight.T.split([state.shape[1], messages.shape[1]])
        received = torch.addmm(self.receive.bias, state, of_state).addmm_(messages, of_messages).relu_()
        return state + dropout(received, DROPOUT, self.training)


class Refiner(nn.Module):
    def __init__(self, settings: Settings, names: Sequence[str], width: int) -> None:
        super().__init__()
        size, self.lowest_gate = settings.refiner, settings.gate
        context = context_names(word_feature_names(settings))
        self.gate_links, self.gate_posteriors = Named(names, ["gate"]), Named(POSTERIOR_FEATURES, ["gate"])
        self.gate_sides = nn.ModuleList(WordLayer(settings, ["gate"], width, context) for _ in range(2))
        self.links = Named(names, size, len(names) ** -0.5)
        self.posteriors = Named(POSTERIOR_FEATURES, size, 0.25)
        self.sides = nn.ModuleList(WordLayer(settings, size, width, context) for _ in range(2))
        self.rounds = nn.ModuleList(Exchange(size) for _ in range(ROUNDS))
        self.out = Named(self.links.columns, ["logit"])
        with torch.no_grad():  # start as the posterior itself, with its neighbours as candidates
            self.gate_posteriors.weight[:, 0] = torch.tensor([5.0, 2.0, 0.0, 0, 0, 0, 0, 2, 2, 2, 2, 1, 1, 1, 1])

    def forward(self, inputs: Inputs, link: Tensor, posterior: Tensor) -> tuple[Tensor, Tensor]:
        """The gate's logits and the final ones, each [batch, source, target]."""
        batch = inputs.batch
        planes = torch.stack(
            [posterior, soft_log(posterior, 1e-3), link.clamp(-15, 15) * 0.2, *shifted(posterior, NEAR)]
        )
        sides = [
            (words, _word_context(inputs.words[side], posterior, 2 - side), inputs.vectors[side])
            for side, words in enumerate((batch.source, batch.target))
        ]
        gate = (self.gate_links.on_planes(inputs.links) + self.gate_posteriors.on_planes(planes)).squeeze(0)
        gate = gate + (self.gate_sides[0](*sides[0]) + GATE_BIAS) + self.gate_sides[1](*sides[1]).mT

        graph = Graph.of(_candidates(gate.detach(), batch.mask, self.lowest_gate), gate.device)
        cells = graph.cells
        state = self.links(inputs.links.flatten(1).index_select(1, cells).T)
        state = state + self.posteriors(planes.flatten(1).index_select(1, cells).T)
        for layer, side, word in zip(self.sides, sides, graph.words, strict=True):
            state = state + layer(*side).flatten(0, 1).index_select(0, word)
        state = dropout(state.relu(), DROPOUT, self.training)
        for exchange in self.rounds:
            state = exchange(state, graph)
        return gate, gate.flatten().index_add(0, cells, self.out(state).squeeze(1)).view_as(gate)


def _sum_by_word(messages: Tensor, words: Tensor, size: int) -> Tensor:
    """Each device gets the operation that is deterministic on it."""
    totals = messages.new_zeros(size, MESSAGE)
    return totals.index_add_(0, words, messages) if totals.is_cpu else totals.index_put_((words,), messages, True)


def _candidates(gate: Tensor, mask: Tensor, lowest: float) -> np.ndarray:
    """Whether each cell is a candidate. This is the refiner's one wait for the device."""
    gates = gate.where(mask, lowest).cpu()
    chosen = gates.numpy() > lowest
    if chosen.sum(2).max() > MAX_CANDIDATES:
        chosen &= (
            torch.zeros(chosen.shape, dtype=torch.bool).scatter_(2, gates.topk(MAX_CANDIDATES, 2).indices, True).numpy()
        )
    return chosen


def context_names(features: Sequence[str]) -> list[str]:
    return [f"{name}{place}" for place in ("(-1)", "", "(+1)") for name in (*features, "fertility", "best")]


def _word_context(features: Tensor, posterior: Tensor, dim: int) -> Float[Tensor, "batch word feature"]:
    """The features of a word and of the two beside it, with the sum and the maximum of each one's posteriors."""
    own = torch.cat([features, posterior.sum(dim)[..., None], posterior.amax(dim)[..., None]], -1)
    padded = pad(own, (0, 0, 1, 1))
    return torch.cat([padded[:, :-2], own, padded[:, 2:]], -1)
