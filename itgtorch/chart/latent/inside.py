"""The inside recurrence with categories, in any semiring of one component.

A *row* holds an operand's spans of one source width, as [source start, batch, u, category, v], where u and v are target
boundaries. An operand that holds no link has one category. For a join whose children are `first` and `second` in target
order, summed over the source splits,

    parent[u, a, v] = Σ_{b,c} rule[a, b, c] · Σ_U first[u, b, U] · second[U, c, v]

The inner sum is one matrix product, [(u, b), U] @ [U, (c, v)]. Factored rules first project both children onto their
rank, and then take one product [u, U] @ [U, v] for each r. A join that attaches nulls has no rule.
"""

from functools import cache, reduce
from math import inf

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from itgtorch.chart.latent.bands import BandedRow, Bands
from itgtorch.chart.latent.parts import LatentParts, Lengths, as_index, factors_of
from itgtorch.chart.latent.products import Row, applied, matmul
from itgtorch.chart.schedule.normal_form import CLOSING, LINK, OPENING, ROOTS, SOURCE_NULL, TARGET_NULL, Join
from itgtorch.chart.schedule.schedule import Schedule
from itgtorch.semirings import Semiring


class LatentChart:
    """`tops[b, a]` sums pair b's derivations whose root has category a. `tops[b, -1]` sums those with no link, and
    takes the score `unlinked` in the place of a root's. `rows[operand]` lacks the widths that have no derivation.

    A `banded` chart is quicker, but it has only a first derivative, and that only over probabilities.
    """

    def __init__(
        self,
        semiring: Semiring,
        schedule: Schedule,
        scores: LatentParts,
        lengths: Lengths,
        unlinked: Tensor,
        banded: bool = True,
    ) -> None:
        self.semiring, self.schedule, self.scores, self.lengths = semiring, schedule, scores, lengths
        self.form = form = schedule.form
        self.words, self.m = (max(side) for side in zip(*lengths, strict=True))
        self.n = self.words + form.before + form.after
        self.zero, one = semiring.convert(torch.tensor([-inf, 0.0], device="cpu"))[0].tolist()
        self.rules = [self._rule_matrices(factors_of(scores.rules[inverted]), inverted) for inverted in (False, True)]
        self.leaves = {key: semiring.convert(leaf)[0].transpose(0, 1) for key, leaf in self._leaves().items()}
        self.rows: list[dict[int, Row]] = [{} for _ in form.operands]
        self._banded_joins = [join for join in form.joins if banded and self._is_banded(join)]
        self._bands: dict[Join, tuple[Bands, Tensor | None]] = {}
        ends = [(self.n, self.m) if form.after else own for own in lengths]
        for width in range(self.n + 1):
            self._fill(width, with_roots=any(width == n for n, _ in ends))
        self._bands.clear()

        widths = sorted({n for n, _ in ends})
        places = [(widths.index(n), pair, m, any(lengths[pair])) for pair, (n, m) in enumerate(ends)]
        own_width, pairs, target_ends, has_words = as_index(places, scores.link.device).T
        roots = (torch.stack([self._row_or_zeros(root, n, 1)[0, :, 0] for n in widths]) for root in ROOTS)
        linked, bare = (rows[own_width, pairs, :, target_ends] for rows in roots)
        bare = bare.where(has_words[:, None] > 0, one)
        weights = semiring.convert(torch.cat([scores.root, unlinked[:, None]], 1))[0]
        self.tops = semiring.times(torch.cat([linked, bare], 1), weights)

    def _leaves(self) -> dict[tuple[int, int], Float[Tensor, "batch start u category v"]]:
        """The scores of the leaves, by kind and source width. A sentinel has no target word, but for the padding."""
        scores, words, m = self.scores, self.words, self.m
        v = torch.arange(m + 1, device=scores.link.device)
        u, free = v[:, None, None], torch.zeros_like(scores.root[:, :1, None, None, None])
        leaves = {
            (LINK, 1): pad(scores.link[:, :words, :m], (0, 0, 0, 1))[..., None].where(u + 1 == v, -inf),
            (SOURCE_NULL, 1): scores.source_null[:, :words, None, None, None].where(u == v, -inf),
            (TARGET_NULL, 0): pad(scores.target_null[:, :m], (0, 1))[:, None, :, None, None].where(u + 1 == v, -inf),
            (OPENING, 1): free.where(u + v == 0, -inf),
        }
        source_end, target_end = as_index(self.lengths, v.device).T[..., None, None, None, None]
        for n in {n for n, _ in self.lengths}:
            leaves[CLOSING, words - n + 1] = free.where((source_end == n) & (target_end == u) & (v == m), -inf)
        return leaves

    def _rule_matrices(self, factors: tuple[Tensor, ...], inverted: bool) -> list[Tensor]:
        """[a, (b, c)], or the factors [a, r], [r, b] and [r, c], with the children in target order."""
        if len(factors) == 1:
            matrices = [(factors[0].mT if inverted else factors[0]).flatten(2)]
        else:
            matrices = [factors[0], factors[1 + inverted].mT, factors[2 - inverted].mT]
        return [self.semiring.convert(matrix)[0, :, None] for matrix in matrices]

    def _fill(self, width: int, with_roots: bool) -> None:
        form = self.form
        banded = {join: self._banded(join, width) for join in self._banded_joins}
        narrower = cache(lambda join: banded[join] if join in banded else self._joined(join, width, range(1, width)))
        for group in self.schedule.groups:
            if (group[0] in ROOTS and not with_roots) or not self.schedule.starts(group[0], self.n, width):
                continue
            # Each turn of a loop within one source span takes in another target word.
            for _ in range(self.m + 1 if self._is_loop(group, width) else 1):
                for number in group:
                    own = form.operands[number]
                    terms = [self.leaves[kind, width] for kind in own.leaves if (kind, width) in self.leaves]
                    for join in (form.joins[each] for each in own.joins):
                        terms += narrower(join) + self._joined(join, width, {0, width})
                    if terms:
                        self.rows[number][width] = reduce(self.semiring.plus, terms)

    def _joined(self, join: Join, width: int, splits: range | set[int]) -> list[Row]:
        """The join's row, summed over these widths of its left child; or nothing, if none has a derivation."""
        splits = {split for split in splits if split in self.rows[join.left] and width - split in self.rows[join.right]}
        if not splits:
            return []
        starts, matrices = self.schedule.join_starts(join, self.n, width), []
        for split in splits:
            left = self._spans(join.left, split, starts.start, len(starts))
            right = self._spans(join.right, width - split, starts.start + split, len(starts))
            if left is not None and right is not None:
                first, second = self._children(join, left, right)
                matrices.append((first.flatten(0, 1).flatten(1, 2), second.flatten(0, 1).flatten(2)))
        if not matrices:
            return []
        firsts, seconds = zip(*matrices, strict=True)
        first, second = (torch.cat(firsts, 2), torch.cat(seconds, 1)) if matrices[1:] else matrices[0]
        product, rule = matmul(self.semiring, first, second), self.rules[join.inverted]
        row = product.view(len(starts), len(product) // len(starts), self.m + 1, -1, self.m + 1)
        if not join.scored:
            return [row]
        return [applied(self.semiring, rule[0], row) if len(rule) == 1 else self._from_ranks(rule[0], row)]

    def _banded(self, join: Join, width: int) -> list[Row]:
        """What `_joined` gives for two children that hold links, several times sooner."""
        starts, rule = self.words - width + 1, self.rules[join.inverted]
        if width < 2 or starts < 1 or self.m < 2:
            return []
        left, right = (self._row_or_zeros(child, width - 1, starts + 1) for child in (join.left, join.right))
        children = self._children(join, left, right)
        if width == 2:
            self._bands[join] = Bands(self.semiring, self.zero, join.inverted, children[0]), None
        bands, narrower = self._bands[join]
        row, narrower = BandedRow.apply(bands, width, narrower, rule[0] if len(rule) == 1 else None, *children)
        self._bands[join] = bands, narrower
        return [row if len(rule) == 1 else self._from_ranks(rule[0], row)]

    def _children(self, join: Join, left: Row, right: Row) -> list[Row]:
        """In target order. Factored rules project them onto the rank, which joins the batch and leaves one category."""
        children, rule = [right, left] if join.inverted else [left, right], self.rules[join.inverted]
        if not join.scored or len(rule) == 1:
            return children
        projected = (applied(self.semiring, *each) for each in zip(rule[1:], children, strict=True))
        return [child.transpose(2, 3).flatten(1, 2)[:, :, :, None] for child in projected]

    def _from_ranks(self, parents: Float[Tensor, "batch 1 category rank"], product: Row) -> Row:
        return applied(self.semiring, parents, product[:, :, :, 0].unflatten(1, (len(parents), -1)).transpose(2, 3))

    def _spans(self, operand: int, width: int, start: int, count: int) -> Row | None:
        """None if the operand cannot start there. Spans with no source word are the same at every start."""
        row, own = self.rows[operand][width], self.schedule.starts(operand, self.n, width)
        if width == 0:
            return row.expand(count, -1, -1, -1, -1)
        if start not in own:
            return None
        return row if count == len(own) else row.narrow(0, start - own.start, count)

    def _row_or_zeros(self, operand: int, width: int, starts: int) -> Row:
        if width in self.rows[operand]:
            return self.rows[operand][width]
        batch, k = self.scores.root.shape
        shape = starts, batch, self.m + 1, k if self.form.operands[operand].linked else 1, self.m + 1
        return self.scores.root.new_full(shape, self.zero)

    def _is_banded(self, join: Join) -> bool:
        left, right = self.form.operands[join.left], self.form.operands[join.right]
        return join.scored and not (left.opens or left.closes or right.opens or right.closes)

    def _is_loop(self, group: tuple[int, ...], width: int) -> bool:
        """Whether the operands need themselves at one source span."""
        operands = self.form.operands
        joins = (self.form.joins[join] for join in operands[group[0]].joins if width <= operands[group[0]].most)
        sides = (side for join in joins for side in ((join.left, join.right), (join.right, join.left)))
        return any(child in group and operands[sibling].fewest == 0 for child, sibling in sides)
