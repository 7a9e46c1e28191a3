"""A padded batch of sentence pairs with all that features read. Planes come first: [plane, batch, source, target]."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.habits import token_classes
from itgtorch.aligner.lexicon.inference import LINK_PLANES
from itgtorch.aligner.lexicon.spelling import compare_spellings
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.transfer import upload_together
from itgtorch.aligner.words import Side, spell
from itgtorch.corpus.alignment import SentencePair
from itgtorch.errors import InputError

LEAST_CELLS = 32  # a pair takes the memory of so many links, however short it is


@dataclass
class Words:
    """One side of a batch."""

    lengths: Int[Tensor, " batch"]
    host_lengths: np.ndarray  # the same, which stay on the host, so that the chart can read them without a wait
    mask: Bool[Tensor, "batch word"]
    counts: Float[Tensor, "plane batch word"]  # the lexicon's WORD_PLANES
    traits: Float[Tensor, "trait batch word"]
    ideographic: Float[Tensor, "batch word"]
    sounds: Int[Tensor, "batch word"]  # a set of 64 bits
    company: Float[Tensor, "habit batch word"]  # this and the next two are described in lexicon/habits.py
    roles: Int[Tensor, "batch word"]
    classes: Int[Tensor, "2 batch word"]
    frequent: Int[Tensor, "batch word"]  # place among the model's frequent words, from 1; 0 for any other
    tags: Int[Tensor, "batch word"]  # likewise
    tokens: int  # on this side of the lexicon's text
    disorder: float  # how much the languages reorder: the weight of the uniform part of the HMMs' jumps


@dataclass
class Subwords:
    """An encoder's states for one side of a batch."""

    states: Float[Tensor, "layer batch subword width"]
    owners: Float[Tensor, "batch word subword"]  # 1 where the subword belongs to the word

    @cached_property
    def words(self) -> Float[Tensor, "layer batch word width"]:
        """The mean state of each word's subwords."""
        return (self.owners / self.owners.sum(-1, keepdim=True).clamp(min=1)) @ self.states


@dataclass
class Batch:
    """What a feature is given. `pairs` holds the words themselves; no pair has an empty side."""

    pairs: Sequence[SentencePair]
    source: Words
    target: Words
    statistics: Float[Tensor, "plane batch source target"]  # the lexicon's LINK_PLANES
    spelling: Float[Tensor, "4 batch source target"]
    class_lifts: Float[Tensor, "source_class target_class"]
    subwords: tuple[Subwords, Subwords] | None = None  # the model fills it in

    @cached_property
    def mask(self) -> Bool[Tensor, "batch source target"]:
        return self.source.mask[:, :, None] & self.target.mask[:, None, :]

    def planes(self, first: str, count: int) -> Float[Tensor, "plane batch source target"]:
        start = LINK_PLANES.index(first)
        return self.statistics[start : start + count]

    def to(self, device: torch.device) -> "Batch":
        if self.statistics.device == device:
            return self
        parts = [
            {name: v for name, v in vars(each).items() if isinstance(v, Tensor)} for each in (self.source, self.target)
        ]
        parts.append({name: getattr(self, name) for name in ("statistics", "spelling", "class_lifts")})
        moved = iter(upload_together([tensor.numpy(force=True) for part in parts for tensor in part.values()], device))
        tensors: list[dict[str, Any]] = [{name: next(moved) for name in part} for part in parts]
        source, target, planes = tensors
        return Batch(self.pairs, replace(self.source, **source), replace(self.target, **target), **planes)


def _planes(values: np.ndarray) -> np.ndarray:
    """From [batch, word, plane] to [plane, batch, word]."""
    return values.transpose(2, 0, 1).copy()


class Batcher:
    """Groups sentence pairs into batches for one lexicon and model."""

    def __init__(self, pairs: Sequence[SentencePair], lexicon: Lexicon, settings: Settings) -> None:
        self.pairs, self.lexicon = pairs, lexicon
        self.text = lexicon.encode(pairs)
        self.sides = self.text.source, self.text.target
        self.lengths = np.stack([np.diff(side.offsets) for side in self.sides], 1)
        self._tags = {tag: place for place, tag in enumerate(settings.tags, 1)}
        places = {word: place for place, word in enumerate(settings.words, 1)}
        self._frequent = [
            np.array([places.get(spell(word).forms[0], 0) for word in types], np.int64) for types in self.text.types
        ]
        self._habits = [habits.of_types(side) for habits, side in zip(lexicon.habits[:2], self.sides, strict=True)]
        self._classes = [token_classes(*own[:2], side) for own, side in zip(self._habits, self.sides, strict=True)]

    def by_length(self, cells: int) -> Iterator[np.ndarray]:
        """The pairs that can be aligned, in groups of similar lengths with at most `cells` padded links, or alone."""
        order = np.lexsort((self.lengths[:, 1], self.lengths[:, 0] // 4))[::-1]
        order = order[self.lengths[order, 0] > 0]
        start = rows = columns = 0
        for end, (height, width) in enumerate(self.lengths[order].tolist()):
            rows, columns = max(rows, height), max(columns, width)
            if end > start and (end + 1 - start) * max(rows * columns, LEAST_CELLS) > cells:
                yield order[start:end].copy()
                start, rows, columns = end, height, width
        if len(order):
            yield order[start:].copy()

    def batch(self, chosen: np.ndarray) -> Batch:
        pairs = [self.pairs[index] for index in chosen.tolist()]
        statistics, *counts = self.lexicon.describe(self.text, chosen)
        spelling = np.zeros((4, *statistics.shape[1:]), np.float32)
        compare_spellings(*self.sides, chosen, spelling)
        source, target = (self._words(which, self.sides[which], chosen, counts[which]) for which in (0, 1))
        if self._tags:
            for row, pair in enumerate(pairs):
                self._fill_tags(source.tags[row], pair.source_tags, pair.source)
                self._fill_tags(target.tags[row], pair.target_tags, pair.target)
        lifts = torch.from_numpy(self.lexicon.habits.lifts)
        return Batch(pairs, source, target, torch.from_numpy(statistics), torch.from_numpy(spelling), lifts)

    def _words(self, which: int, side: Side, chosen: np.ndarray, counts: np.ndarray) -> Words:
        lengths = self.lengths[chosen, which]
        places = np.arange(counts.shape[-1])
        mask = places < lengths[:, None]
        tokens = side.offsets[chosen, None] + places * mask
        types, (roles, _, company) = side.tokens[tokens], self._habits[which]
        frequent = self._frequent[which][types] * mask
        traits = torch.from_numpy(_planes(side.traits[types]) * mask)
        return Words(
            lengths=torch.from_numpy(lengths),
            host_lengths=lengths,
            mask=torch.from_numpy(mask),
            counts=torch.from_numpy(counts),
            traits=traits[:-1],
            ideographic=traits[-1],
            sounds=torch.from_numpy(side.sounds[types]),
            company=torch.from_numpy(_planes(company[types])),
            roles=torch.from_numpy(roles[types]),
            classes=torch.from_numpy(self._classes[which].take(tokens, 1)),
            frequent=torch.from_numpy(frequent),
            tags=torch.zeros(mask.shape, dtype=torch.long),
            tokens=int(self.lexicon.counts.tokens[which]),
            disorder=float(self.lexicon.counts.jumps[:, -1].mean()),
        )

    def _fill_tags(self, row: Tensor, tags: Sequence[str] | None, words: Sequence[str]) -> None:
        if tags is not None:
            if len(tags) != len(words):
                raise InputError(f"{len(tags)} tags for the {len(words)} words of {' '.join(words)!r:.80}")
            row[: len(tags)] = torch.tensor([self._tags.get(tag, 0) for tag in tags])
