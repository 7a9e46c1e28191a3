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
    source_lengths: Tensor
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
        if settings.grammar is None:  # with no rivals to hold links down, start at about their overall rate
            self.rules.weight.data[0, 0] = -4
        self.hidden = HiddenLayer(settings, names, width) if settings.hidden else None
        self.network = network

    def forward(self, inputs: Inputs) -> Potentials:
        source, target = inputs.batch.source, inputs.batch.target
        planes = self.links.on_planes(inputs.links)
        if self.hidden is not None:
            planes = planes + self.hidden(inputs)
        bias = self.rules.weight[:, 0] + self.rules.weight[:, 1] * (4 * source.disorder - 1)
        link = planes[0] if self.network is None else self.network(inputs.links.movedim(0, -1))[..., 0]
        link = link + bias[0] + _pair_weights(self.word_pairs, source.frequent, target.frequent)
        if len(self.tag_pairs.rows) > 1:
            link = link + _pair_weights(self.tag_pairs, source.tags, target.tags)
        source_words = self.source(source, inputs.words[0], inputs.vectors[0])
        target_words = self.target(target, inputs.words[1], inputs.vectors[1])
        blocks = {}
        if self.shapes:
            members = link + planes[1], link + planes[2]
            joins = _joins(source_words)[:, :, None], _joins(target_words)[:, None]
            for place, (a, b) in enumerate(self.shapes, 3):
                joined = block_sum(joins[b > 1], (max(a - 1, 1), max(b - 1, 1))) + bias[place]
                blocks[a, b] = block_sum(members[b > 1], (a, b)) + joined
        rules = bias[1].expand(len(link)), bias[2].expand(len(link))
        return Potentials(
            link, source_words[..., 0], target_words[..., 0], blocks, *rules, source.lengths, target.lengths
        )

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


def _joins(words: Float[Tensor, "batch word 3"]) -> Float[Tensor, "batch word"]:
    """The score of joining each word with the next."""
    return words[..., 1] + pad(words[:, 1:, 2], (0, 1))
