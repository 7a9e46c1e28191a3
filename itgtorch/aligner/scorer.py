"""The log-linear scorer: from named features to the scores of the grammar's links, nulls, blocks and rules."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from itgtorch.aligner.batch import Batch
from itgtorch.aligner.layers import OTHER, Named, WordLayer
from itgtorch.aligner.settings import Settings
from itgtorch.chart import ITG

BLOCKS = ((2, 1), (3, 1), (1, 2), (1, 3))


class Inputs(NamedTuple):
    """A batch with its features."""

    batch: Batch
    links: Float[Tensor, "feature batch source target"]
    words: Sequence[Float[Tensor, "batch word feature"]]  # source, target
    vectors: Sequence[Float[Tensor, "batch word width"] | None]


def block_sum(plane: Tensor, shape: tuple[int, int]) -> Tensor:
    """The sum of `plane` over the block of `shape` that starts at each cell; cells past the edge count as 0."""
    rows, columns = plane.shape[-2:]
    padded = pad(plane, (0, shape[1] - 1, 0, shape[0] - 1))
    first, *rest = (padded[..., a : a + rows, b : b + columns] for a in range(shape[0]) for b in range(shape[1]))
    return sum(rest, first)


class Potentials(NamedTuple):
    """The arguments of `ITG` for a batch."""

    link: Float[Tensor, "batch source target"]
    source_null: Float[Tensor, "batch source"]
    target_null: Float[Tensor, "batch target"]
    blocks: dict[tuple[int, int], Float[Tensor, "batch source target"]]
    straight: Float[Tensor, " batch"]
    inverted: Float[Tensor, " batch"]
    source_lengths: Tensor  # on the host
    target_lengths: Tensor
    backend: str = "auto"

    def plus(self, bonus: Float[Tensor, "batch source target"]) -> "Potentials":
        """With `bonus` added to each link, alone or within a block."""
        blocks = {shape: scores + block_sum(bonus, shape) for shape, scores in self.blocks.items()}
        return self._replace(link=self.link + bonus, blocks=blocks)

    def distribution(self, settings: Settings) -> ITG:
        assert settings.grammar is not None
        beam = settings.beam if settings.grammar == "lgfn" else None
        return ITG(**{**self._asdict(), "blocks": self.blocks or None}, grammar=settings.grammar, beam=beam)


class HiddenLayer(nn.Module):
    """Adds to each link's score what one hidden layer makes of the link and its two words."""

    def __init__(self, settings: Settings, names: Sequence[str], width: int) -> None:
        super().__init__()
        self.links = Named(names, settings.hidden, len(names) ** -0.5)
        self.sides = nn.ModuleList(WordLayer(settings, settings.hidden, width) for _ in range(2))
        self.out = Named(self.links.columns, Scorer.LINK_OUTPUTS, 0.1)

    def forward(self, inputs: Inputs) -> Float[Tensor, "3 batch source target"]:
        source, target = (
            layer(words, inputs.words[side], inputs.vectors[side]).permute(2, 0, 1).contiguous()
            for side, (layer, words) in enumerate(
                zip(self.sides, (inputs.batch.source, inputs.batch.target), strict=True)
            )
        )
        hidden = self.links.on_planes(inputs.links).add_(source[..., None]).add_(target[:, :, None]).relu_()
        return self.out.on_planes(hidden)


class Scorer(nn.Module):
    """Scores are linear in the features, unless the settings ask for a hidden layer or a network of the user's.

    A block scores the sum of its links, plus a second linear function of each, plus one of each two adjacent words
    that it joins, plus a weight for its shape.
    """

    LINK_OUTPUTS = ("link", "in_source_block", "in_target_block")
    WORD_OUTPUTS = ("null", "joins_next", "joins_previous")

    def __init__(self, settings: Settings, names: Sequence[str], width: int, network: nn.Module | None = None) -> None:
        super().__init__()
        self.shapes = BLOCKS if settings.blocks else ()
        self.links = Named(names, self.LINK_OUTPUTS)
        self.word_pairs = Named([OTHER, *settings.words], [OTHER, *settings.words])
        self.tag_pairs = Named([OTHER, *settings.tags], [OTHER, *settings.tags])
        self.source = WordLayer(settings, self.WORD_OUTPUTS, width)
        self.target = WordLayer(settings, self.WORD_OUTPUTS, width)
        self.rules = Named(
            ["link", "straight", "inverted", *(f"block_{a}x{b}" for a, b in BLOCKS)], ["bias", "disorder"]
        )
        if settings.grammar is None:  # with no competition among links, start at about their overall rate
            self.rules.weight.data[0, 0] = -4
        self.hidden = HiddenLayer(settings, names, width) if settings.hidden else None
        self.network = network

    def forward(self, inputs: Inputs) -> Potentials:
        source, target = inputs.batch.source, inputs.batch.target
        planes = self.links.on_planes(inputs.links)
        if self.hidden is not None:
            planes = planes + self.hidden(inputs)
        # Each tensor is unbound once: indexing it part by part would take two operations a part in the backward pass.
        link, *in_blocks = planes.unbind()
        bias, of_disorder = self.rules.weight.unbind(1)
        of_link, straight, inverted, *of_shapes = bias.add(of_disorder, alpha=4 * source.disorder - 1).unbind()
        if self.network is not None:
            link = self.network(inputs.links.movedim(0, -1))[..., 0]
        link = link + of_link + _pair_weights(self.word_pairs, source.frequent, target.frequent)
        if len(self.tag_pairs.rows) > 1:
            link = link + _pair_weights(self.tag_pairs, source.tags, target.tags)
        source_null, *source_joins = self.source(source, inputs.words[0], inputs.vectors[0]).unbind(-1)
        target_null, *target_joins = self.target(target, inputs.words[1], inputs.vectors[1]).unbind(-1)
        blocks = {}
        if self.shapes:
            sums = (
                *_blocks_along(link + in_blocks[0], _joins(*source_joins)[:, :, None], 1),
                *_blocks_along(link + in_blocks[1], _joins(*target_joins)[:, None], 2),
            )
            blocks = {shape: total + weight for shape, total, weight in zip(BLOCKS, sums, of_shapes, strict=True)}
        rules = straight.expand(len(link)), inverted.expand(len(link))
        lengths = torch.from_numpy(source.host_lengths), torch.from_numpy(target.host_lengths)
        return Potentials(link, source_null, target_null, blocks, *rules, *lengths)

    def weights(self) -> dict[str, float]:
        """The log-linear weights that are not zero, by name. A hidden layer's and the word vectors' are left out."""
        return {
            f"{name}[{layer.rows[row]}, {layer.columns[column]}]": float(layer.weight.data[row, column])
            for name, layer in self.named_modules()
            if isinstance(layer, Named) and not name.startswith("hidden") and not name.endswith("vectors")
            for row, column in layer.weight.nonzero().tolist()
        }


def _pair_weights(table: Named, source: Tensor, target: Tensor) -> Float[Tensor, "batch source target"]:
    rows = nn.functional.embedding(source, table.weight)
    return torch.gather(rows, 2, target[:, None].expand(-1, source.shape[1], -1))


def _next(values: Tensor, dim: int) -> Tensor:
    """Each entry's successor along `dim`, or 0 at the end."""
    return pad(values, (0, 0) * (values.dim() - 1 - dim) + (-1, 1)) if values.shape[dim] > 1 else values * 0


def _joins(joins_next: Tensor, joins_previous: Tensor) -> Float[Tensor, "batch word"]:
    """The score of joining each word with the next."""
    return joins_next + _next(joins_previous, 1)


def _blocks_along(members: Tensor, joins: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The scores of the blocks of two and of three cells that start at each cell and run along `dim`."""
    first = members + joins
    two = first + _next(members, dim)
    return two, first + _next(two, dim)
