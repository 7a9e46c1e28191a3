"""Named features of links and of words."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from itgtorch.aligner.batch import Batch, Subwords, Words
from itgtorch.aligner.lexicon.habits import COMPANY, CONTENT
from itgtorch.aligner.settings import Settings
from itgtorch.aligner.words import TRAITS, spell
from itgtorch.chart import upload

AROUND = ((-1, -1), (1, 1), (-1, 1), (1, -1), (-1, 0), (1, 0), (0, -1), (0, 1))


def shifted(plane: Float[Tensor, "batch source target"], offsets: Sequence[tuple[int, int]]) -> list[Tensor]:
    """For each offset (a, b), the plane whose cell (i, j) is the given one's (i + a, j + b), or 0 past the edge."""
    reach = max(max(abs(a), abs(b)) for a, b in offsets)
    rows, columns = plane.shape[-2:]
    padded = pad(plane, (reach,) * 4)
    return [padded[..., reach + a : reach + a + rows, reach + b : reach + b + columns] for a, b in offsets]


def soft_log(values: Tensor, floor: float) -> Tensor:
    """A logarithm that is 0 at 0 and about 1 at 150 times `floor`."""
    return (values * (1 / floor)).add_(1).log_().mul_(0.2)


class Feature(ABC):
    """A group of link features. A subclass sets `names`, and returns one [batch, source, target] plane for each.

    A plane need only broadcast to that shape. What lies in the padding is ignored, but must be finite.
    A subclass may have its own `__init__`, with or without `settings` first. A config gives the rest as `init_args`.
    """

    names: Sequence[str]

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abstractmethod
    def __call__(self, batch: Batch) -> Sequence[Tensor]: ...


def planes_of(features: Sequence[Feature], batch: Batch) -> Float[Tensor, "plane batch source target"]:
    planes = []
    for feature in features:
        made = feature(batch)
        if len(made) != len(feature.names):
            raise ValueError(f"{type(feature).__name__} has {len(feature.names)} names, but gave {len(made)} planes")
        planes += [plane.to(batch.spelling).expand(batch.spelling.shape[1:]) for plane in made]
    return torch.stack(planes) if planes else batch.spelling[:0]


class Model1(Feature):
    names = ("model1_forward", "model1_backward", "model1_forward_share", "model1_backward_share")

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        forward, backward = planes = batch.planes("model1_forward", 2)
        shares = forward / (forward.sum(1, keepdim=True) + 0.01), backward / (backward.sum(2, keepdim=True) + 0.01)
        return [*soft_log(planes, 0.005), *shares]


class HMM(Feature):
    names = tuple(f"hmm_{way}{form}" for form in ("", "_log", "_lift") for way in ("forward", "backward"))

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        posteriors = batch.planes("hmm_forward", 2)
        return [*posteriors, *soft_log(posteriors, 1e-4), *soft_log(batch.planes("lift_forward", 2), 0.1)]


class Dice(Feature):
    names = ("dice",)

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        return list(batch.planes("dice", 1))


class Stems(Feature):
    """How often the two words, their stems and their prefixes are linked elsewhere in the text."""

    names = tuple(f"{level}_{what}" for what in ("links", "link_share") for level in ("word", "stem", "prefix"))

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        links = batch.planes("word_links", 3)
        source, target = ((words.counts[:3] + 1).rsqrt() for words in (batch.source, batch.target))
        return [*(links / (links + 1)), *(links * source[..., None]).mul_(target[:, :, None])]


class Distance(Feature):
    names = ("relative_distance",)

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        source, target = (_position(words) for words in (batch.source, batch.target))
        return [(source[:, :, None] - target[:, None]).abs_()]


class Spelling(Feature):
    """Similarity of the words in ASCII transliteration, and what their shapes have in common."""

    names = ("shared_bigrams", "subsequence", "contained", "shared_start", "same_spelling")
    names += tuple(f"both_{trait}" for trait in TRAITS[1:])  # type: ignore[assignment]

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        both = batch.source.traits[1:, :, :, None] * batch.target.traits[1:, :, None]
        return [*batch.spelling, batch.spelling[1].floor(), *both]


class Sounds(Feature):
    """Dice's coefficient of the words' pairs of consonants, by which names and loan words are known across scripts."""

    names = ("shared_sounds", "many_shared_sounds")

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        bits = torch.arange(64, device=batch.spelling.device)
        source, target = ((words.sounds[..., None] >> bits & 1).float() for words in (batch.source, batch.target))
        shared = source @ target.mT
        dice = 2 * shared / (source.sum(2)[:, :, None] + target.sum(2)[:, None]).clamp(min=1)
        return [dice, dice * shared.clamp(max=6) / 6]


class Habits(Feature):
    """How often words like these are linked, and whether a function word meets a content word.

    Annotators tend to link such a pair where the content word's ending does the function word's job, and ideographs
    have no endings. A model with this group also has each word's COMPANY among its word features.
    """

    names = (
        "endings",
        "previous_and_ending",
        "ending_and_previous",
        "ideographs",
        "attachment",
        "ideograph_attachment",
    )

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        source, target = batch.source, batch.target
        kinds = (0, 0), (1, 0), (0, 1)
        lifts = [batch.class_lifts[source.classes[a, :, :, None], target.classes[b, :, None]] for a, b in kinds]
        ideographs = torch.maximum(source.ideographic[:, :, None], target.ideographic[:, None])
        attachment = (source.roles == CONTENT)[:, :, None] != (target.roles == CONTENT)[:, None]
        return [*lifts, ideographs, attachment, ideographs * attachment]


class Neighbours(Feature):
    """The HMMs' posteriors of the links around this one."""

    names = tuple(f"neighbour({a:+d},{b:+d})" for a, b in AROUND)

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        return shifted(torch.add(*batch.planes("hmm_forward", 2)).mul_(0.5), AROUND)


def _last_cosines(batch: Batch) -> Float[Tensor, "batch source target"]:
    assert batch.subwords is not None
    source, target = (normalize(side.words[-1], dim=-1) for side in batch.subwords)
    return (source @ target.mT).masked_fill(~batch.mask, -9.0)


def _mean_of_best(plane: Float[Tensor, "batch source target"], batch: Batch) -> Float[Tensor, " batch"]:
    return (plane.amax(1).sum(1) + plane.amax(2).sum(1)) / (batch.source.lengths + batch.target.lengths)


class Overall(Feature):
    """Features of the whole pair: the mean, over its words, of the score of each word's best link."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        context = ("overall_cosine", "overall_mutual", "overall_in_order") * (settings.encoder is not None)
        self.names = ("overall_agreement", "overall_lift", *context)

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        planes = [
            torch.mul(*batch.planes("hmm_forward", 2)),
            soft_log(torch.minimum(*batch.planes("lift_forward", 2)), 1.0),
        ]
        if batch.subwords is not None:
            cosine = _last_cosines(batch)
            mutual = (cosine * 20).softmax(1) * (cosine * 20).softmax(2) * batch.mask
            planes += [4 * cosine.relu(), mutual, mutual * sum(shifted(mutual, AROUND[:4]))]
        return [_mean_of_best(plane, batch)[:, None, None] for plane in planes]


class Doubt(Feature):
    """How short a pair is, times how low mBERT's cosines are. It is 0 for most translations.

    Among a few words, some are each other's best match by chance, so a short pair needs higher cosines.
    """

    names = ("short_and_unlike",)

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        shortness = (1 - (batch.source.lengths + batch.target.lengths) / 36).relu()
        unlikeness = (1.5 - 4 * _mean_of_best(_last_cosines(batch).relu(), batch)).relu()
        return [4 * (shortness * unlikeness)[:, None, None]]


class InDictionary(Feature):
    """Whether the user's dictionary holds the two words, or two words with their stems."""

    names = ("dictionary", "dictionary_stems")

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.levels: list[dict[str, set[str]]] = [defaultdict(set) for _ in self.names]
        for source, target in settings.dictionary:
            for level, entries in enumerate(self.levels):
                entries[spell(source).forms[level]].add(spell(target).forms[level])

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        planes = np.zeros((2, *batch.spelling.shape[1:]), np.float32)
        for row, (source, target) in enumerate(batch.pairs):
            for level, entries in enumerate(self.levels):
                forms = [spell(word).forms[level] for word in target]
                for i, word in enumerate(source):
                    if known := entries.get(spell(word).forms[level]):
                        planes[level, row, i, : len(forms)] = [form in known for form in forms]
        return list(upload(planes, batch.spelling.device))


class Context(Feature):
    """Similarity of the encoder's states. Layers are named by their order, so weights carry over to other encoders."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        kinds = (
            "cosine",
            "source_margin",
            "target_margin",
            "forward",
            "backward",
            "subword_forward",
            "subword_backward",
        )
        self.names = [f"context{layer}_{kind}" for kind in kinds for layer in range(len(settings.layers))]
        self.names += [f"context_neighbour({a:+d},{b:+d})" for a, b in AROUND]

    def __call__(self, batch: Batch) -> Sequence[Tensor]:
        assert batch.subwords is not None
        source, target = batch.subwords
        mask = batch.mask
        cosine = normalize(source.words, dim=-1) @ normalize(target.words, dim=-1).mT
        masked = cosine.masked_fill(~mask, -9.0)
        margins = [(masked - masked.amax(dim, keepdim=True)) * mask * 3 for dim in (-1, -2)]
        forward, backward = ((masked * 20).softmax(dim) * mask for dim in (-2, -1))
        around = shifted((forward[-1] + backward[-1]) / 2, AROUND)
        return [*cosine * 2, *margins[0], *margins[1], *forward, *backward, *self._subwords(source, target), *around]

    @staticmethod
    def _subwords(source: Subwords, target: Subwords) -> list[Tensor]:
        """The share of a word's subwords whose best match is a subword of the other word."""
        mask = source.owners.sum(1)[:, :, None] * target.owners.sum(1)[:, None] > 0
        cosine = normalize(source.states, dim=-1) @ normalize(target.states, dim=-1).mT
        scores = (cosine * 30).masked_fill(~mask, -1e4)
        forward, backward = (source.owners @ scores.softmax(dim) @ target.owners.mT for dim in (-2, -1))
        sizes = [side.owners.sum(-1).clamp(min=1) for side in (source, target)]
        return [*(forward / sizes[1][:, None]), *(backward / sizes[0][:, :, None])]


BUILT_IN: dict[str, type[Feature]] = {
    kind.__name__.lower(): kind
    for kind in (
        Model1,
        HMM,
        Dice,
        Stems,
        Distance,
        Spelling,
        Sounds,
        Habits,
        Neighbours,
        Overall,
        Doubt,
        Context,
    )
} | {"dictionary": InDictionary}
Dictionary = InDictionary  # its released name

WORD_FEATURES = (
    *(f"{level}_{what}" for what in ("known", "frequency", "linked") for level in ("word", "stem", "prefix")),
    *TRAITS,
    *("hmm_picks", "hmm_picked", "position", "length_ratio", "disorder", "bias"),
)


def word_feature_names(settings: Settings) -> tuple[str, ...]:
    return WORD_FEATURES + COMPANY * ("habits" in settings.features)


def _position(words: Words) -> Float[Tensor, "batch word"]:
    return (torch.arange(words.mask.shape[1], device=words.mask.device) + 0.5) / words.lengths[:, None]


def word_features(batch: Batch, settings: Settings) -> list[Float[Tensor, "batch word feature"]]:
    """Those of the source and the target words; zeros in the padding."""
    posteriors = batch.planes("hmm_forward", 2)
    ratio = (batch.source.lengths / batch.target.lengths).log().clamp(-1, 1)[:, None]
    sides = []
    for words, hmm, excess in (
        (batch.source, posteriors.sum(3).flip(0), ratio),
        (batch.target, posteriors.sum(2), -ratio),
    ):
        seen, linked = words.counts[:3], words.counts[3:]
        planes = [
            *(seen / (seen + 3)),
            *soft_log(seen / (words.tokens + 1000), 2e-4),
            *((linked + 0.5) / (seen + 1)).clamp(max=2),
            *words.traits,
            *hmm.clamp(max=3),
            _position(words),
            excess.expand_as(words.mask),
            words.mask * (4 * words.disorder - 1),
            words.mask,
            *(words.company if "habits" in settings.features else ()),
        ]
        sides.append(torch.stack(planes, -1) * words.mask[..., None])
    return sides
