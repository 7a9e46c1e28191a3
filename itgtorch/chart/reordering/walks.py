"""Single derivations of one sentence: the k best, and samples. All the walkers of a batch take each step together."""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from itgtorch.chart.batches import gumbel_like
from itgtorch.chart.reordering.inside import inside
from itgtorch.chart.reordering.rules import INVERTED, SentenceRules, first_rule
from itgtorch.chart.tree import Tree
from itgtorch.semirings import KBest, Log

FREE = 2  # in place of an orientation, for a span that may have either

# From a span's (start, width, orientation or FREE, rank) to its (orientation, left width, left rank, right rank).
Chooser = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor, Tensor]]


class Derivations(NamedTuple):
    """Each one's rules, parents first. A rule of width 0 is padding."""

    orientation: Int[Tensor, "draw batch step"]
    start: Int[Tensor, "draw batch step"]
    left: Int[Tensor, "draw batch step"]  # the width of the left child
    width: Int[Tensor, "draw batch step"]
    found: Bool[Tensor, "draw batch"]

    def scores(self, rules: SentenceRules) -> Float[Tensor, "draw batch"]:
        real = self.width > 0
        rule = (first_rule(self.start, self.width, rules.words) + self.left - 1) * real
        rows = torch.arange(len(rules.lengths), device=rule.device)[:, None]
        total = torch.where(real, rules.scores[rows, self.orientation, rule], 0).sum(-1)
        return total.masked_fill(~self.found, -inf)

    def permutations(self, rules: SentenceRules) -> Bool[Tensor, "draw batch word place"]:
        """An inverted rule moves each of its children by the other's width."""
        words = torch.arange(rules.words, device=self.start.device)
        changes = self.start.new_zeros(*self.found.shape, rules.words + 1)
        left, width = (size * (self.orientation == INVERTED) for size in (self.left, self.width))
        for boundary, change in ((0, width - left), (left, -width), (width, left)):
            changes = changes.scatter_add(-1, self.start + boundary, change)
        places = words + changes.cumsum(-1)[..., :-1]
        return (places[..., None] == words) & (self.found[..., None] & (words < rules.lengths[:, None]))[..., None]

    def trees(self, rules: SentenceRules) -> list[Tree | None]:
        """Of the first draw."""
        steps, places = torch.stack(self[:4], -1)[0].tolist(), self.permutations(rules)[0].nonzero().tolist()
        leaves: list[dict[int, Tree]] = [{} for _ in steps]
        for row, i, j in places:
            leaves[row][i] = Tree("terminal", range(i, i + 1), range(j, j + 1))
        for by_start, own in zip(leaves, steps, strict=True):
            for orientation, start, left, width in reversed(own):
                if width:
                    children = by_start[start], by_start[start + left]
                    place = children[orientation].target.start
                    spans = range(start, start + width), range(place, place + width)
                    by_start[start] = Tree("inverted" if orientation else "straight", *spans, children)
        empty = Tree("straight", range(0), range(0))
        return [own.get(0, empty) if found else None for own, found in zip(leaves, self.found[0].tolist(), strict=True)]


class _Recording(KBest):
    """Notes where the k best of each sum came from. A product keeps all its combinations until then."""

    def __init__(self, k: int) -> None:
        super().__init__(k)
        self.origins: list[Tensor] = []

    def convert(self, scores: Tensor) -> Tensor:
        return scores[None]

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return self._combinations(a, b)

    def sum(self, values: Tensor) -> Tensor:
        terms = values.movedim(0, -1).flatten(-2)
        best, origins = pad(terms, (0, max(self.k - terms.shape[-1], 0)), value=-inf).topk(self.k)
        self.origins.append(origins)
        return best.movedim(-1, 0)


def best(rules: SentenceRules, k: int) -> Derivations:
    words, device = rules.words, rules.scores.device
    rules.require(k * words**2 * (6 + k.bit_length()), f"ask for fewer than {k:,} derivations")
    semiring = _Recording(k)
    found = inside(semiring, rules._replace(scores=rules.scores.detach())).total > -inf
    ranks = [(left, right) for left in range(k) for right in range(k // (left + 1))] if words > 1 else []
    combinations, rows = torch.tensor(ranks, device=device), torch.arange(len(rules.lengths), device=device)
    if ranks:  # by span, in the order of the rules
        splits, orientations = torch.cat(semiring.origins[1::2], 2), torch.cat(semiring.origins[2::2], 1)

    def choose(start: Tensor, width: Tensor, given: Tensor, rank: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        span = (width - 2) * (2 * words - width + 1) // 2 + start
        origin = torch.where(given == FREE, orientations[rows, span, rank], given * k + rank)
        within = splits[rows, origin // k, span, origin % k]
        left_rank, right_rank = combinations[within % len(combinations)].unbind(-1)
        return origin // k, within // len(combinations) + 1, left_rank, right_rank

    return _walk(rules, choose, found, torch.arange(k, device=device)[:, None].expand_as(found))


def sample(rules: SentenceRules, draws: int) -> Derivations:
    words, device = rules.words, rules.scores.device
    rules.require(draws * (words + 4) ** 2, f"ask for fewer than {draws:,} samples at a time")
    chart = inside(Log(), rules._replace(scores=rules.scores.detach()), keep=True)
    logs = torch.cat([rules.scores[..., :0].detach(), *(level.by_split[0].flatten(2) for level in chart.levels)], 2)
    rows = torch.arange(len(rules.lengths), device=device)[:, None, None]
    orientations, splits = torch.arange(2, device=device)[:, None], torch.arange(max(words - 1, 0), device=device)

    def choose(start: Tensor, width: Tensor, given: Tensor, rank: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        start, width, given = (each[..., None, None] for each in (start, width, given))
        allowed = (splits < width - 1) & ((given == FREE) | (given == orientations))
        weights = logs[rows, orientations, (first_rule(start, width, words) + splits) * allowed]
        chosen = (weights + gumbel_like(weights)).masked_fill(~allowed, -inf).flatten(-2).argmax(-1)
        return chosen // len(splits), chosen % len(splits) + 1, rank, rank

    found = (chart.total > -inf).expand(draws, -1)
    return _walk(rules, choose, found, torch.zeros_like(found, dtype=torch.int64))


def _walk(rules: SentenceRules, choose: Chooser, found: Tensor, rank: Tensor) -> Derivations:
    """A span of w words holds w - 1 rules. So the left child of the rule at a step comes at the next one, and its right
    child as many steps on as the left one has words. A single word is no rule, and goes to a spare last slot."""
    steps, zero = max(rules.words - 1, 0), torch.zeros_like(rank)
    agenda = rank.new_zeros(*rank.shape, steps + 1, 4)
    agenda[..., 0, :] = torch.stack([zero, rules.lengths * found, zero + FREE, rank], -1)
    taken = rank.new_zeros(4, *rank.shape, steps)
    for step in range(steps):
        start, width, given, rank = agenda[..., step, :].unbind(-1)
        real = width > 1
        orientation, left, left_rank, right_rank = choose(start, width.clamp(min=2), given, rank)
        taken[..., step] = torch.stack([orientation, start, left, width]) * real
        right_given = 1 - orientation if rules.canonical else zero + FREE
        children = (start, left, zero + FREE, left_rank), (start + left, width - left, right_given, right_rank)
        for child, distance in zip(children, (zero + 1, left), strict=True):
            slot = torch.where(real & (child[1] > 1), step + distance, steps)
            agenda.scatter_(2, slot[..., None, None].expand(-1, -1, 1, 4), torch.stack(child, -1)[:, :, None])
    return Derivations._make((*taken, found))
