"""A batch's scores laid out for a chart, in which the sentinels count as words.

With a sentinel at both ends, a pair of two source words in a batch that is padded to three has these boundaries:

    the chart's boundary     0         1      2      3         4         5
    plain form               | opening | word | word | closing | padding |
    anchored form            | opening | word | word |      closing      |
    the user's boundary      0         0      1      2         2         2
"""

from math import inf

import torch
from jaxtyping import Float, Int
from torch import Tensor

from itgtorch.chart.links import word_masks
from itgtorch.chart.schedule.normal_form import (
    CLOSING,
    LEAF_KINDS,
    LINK,
    OPENING,
    SOURCE_NULL,
    TARGET_NULL,
    NormalForm,
    source_starts,
)
from itgtorch.chart.scores import Scores

LeafTable = dict[tuple[int, int, int], Float[Tensor, "batch s u"]]
LeafRows = list[dict[int, Float[Tensor, "start batch u v"]]]


def chart_words(scores: Scores, form: NormalForm) -> tuple[int, int]:
    """The padded lengths with the sentinels."""
    n, m = scores.terminals.shape[-2:]
    return n + form.before + form.after, m + form.before + form.after


def root_ends(scores: Scores, form: NormalForm) -> tuple[Int[Tensor, " batch"], Int[Tensor, " batch"]]:
    """The source and the target boundary at which each pair's root ends.

    They are 0 for a pair with no words, which has one derivation whatever the grammar makes of its sentinels alone.
    """
    source, target = (lengths + form.before + form.after for lengths in scores.lengths)
    if form.anchored and form.after:
        n, m = chart_words(scores, form)
        source, target = torch.full_like(source, n), torch.full_like(target, m)
    has_words = scores.source_lengths + scores.target_lengths > 0
    return source * has_words, target * has_words


def users_boundary(boundary: Tensor, lengths: Tensor, form: NormalForm) -> Tensor:
    return torch.minimum((boundary - form.before).clamp(min=0), lengths)


def leaf_table(scores: Scores, form: NormalForm) -> LeafTable:
    """For (kind, source width, target width), the leaf's score at each pair of starts. Links and blocks come first."""
    n, m = scores.terminals.shape[-2:]
    margin = (form.before, form.after + 1)  # one more than the words: a null starts at the other side's end too

    def padded(score: Tensor) -> Tensor:
        return torch.nn.functional.pad(score, margin * (score.dim() - 1), value=-inf)

    table = {
        (LINK, *shape): padded(part) for shape, part in zip(scores.shapes, scores.terminals.unbind(1), strict=True)
    }
    size = table[LINK, 1, 1].shape
    source_words, target_words = word_masks(scores)
    table[SOURCE_NULL, 1, 0] = padded(scores.source_null.masked_fill(~source_words, -inf))[:, :, None].expand(size)
    table[TARGET_NULL, 0, 1] = padded(scores.target_null.masked_fill(~target_words, -inf))[:, None, :].expand(size)
    i = torch.arange(-form.before, n + margin[1], device=source_words.device)[:, None]
    j = torch.arange(-form.before, m + margin[1], device=source_words.device)
    closing = (i == scores.source_lengths[:, None, None]) & (j == scores.target_lengths[:, None, None])
    table[OPENING, 1, 1] = scores.terminals.new_zeros(size).masked_fill((i >= 0) | (j >= 0), -inf)
    table[CLOSING, 1, 1] = scores.terminals.new_zeros(size).masked_fill(~closing, -inf)
    return table


def leaf_rows(scores: Scores, form: NormalForm) -> LeafRows:
    """For each kind of leaf and each source width, its matrix over target boundaries at each source start.

    The starts are those of `source_starts`.
    """
    table, (n, m) = leaf_table(scores, form), chart_words(scores, form)
    rows: LeafRows = [{} for _ in LEAF_KINDS]
    for (kind, height, width), leaf in table.items():
        starts = source_starts(form, n, height, kind == OPENING, kind == CLOSING)
        if starts and width <= m:
            row = rows[kind].get(height)
            row = leaf.new_full((len(starts), len(leaf), m + 1, m + 1), -inf) if row is None else row
            cells = leaf[:, starts.start : starts.stop, : m - width + 1]
            rows[kind][height] = row.diagonal_scatter(cells.transpose(0, 1), width, 2, 3)
    if form.anchored and form.after:
        to_the_end = torch.nn.functional.pad(table[CLOSING, 1, 1].transpose(0, 1)[..., None], (m, 0), value=-inf)
        rows[CLOSING] = {n - start: to_the_end[start : start + 1] for start in range(form.before, n)}
    return rows


def rule_rows(rule: Tensor, scores: Scores, form: NormalForm) -> list[Float[Tensor, "start batch u v"]]:
    """For each source width, a rule's score at each span. A dimension on which it does not depend has size 1."""
    n, m = chart_words(scores, form)
    if rule.dim() == 1:
        return [rule[None, :, None, None]] * (n + 1)
    pairs, widths = torch.arange(len(rule), device=rule.device), torch.arange(n + 1, device=rule.device)
    # All spans in one gather, by width and then by start. One gather a width would make backward N times as costly.
    starts = torch.cat([widths[: n - width + 1] for width in range(n + 1)])
    ends = torch.cat([widths[width:] for width in range(n + 1)])
    s, t = (users_boundary(side[:, None], scores.source_lengths, form) for side in (starts, ends))
    if rule.dim() == 3:
        spans = rule[pairs, s, t][..., None, None]
    else:
        u = users_boundary(torch.arange(m + 1, device=rule.device), scores.target_lengths[:, None], form)
        spans = rule[pairs[:, None, None], s[..., None, None], t[..., None, None], u[:, :, None], u[:, None]]
    return list(spans.split(list(range(n + 1, 0, -1))))
