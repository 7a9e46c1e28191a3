"""Learning what a bad pair looks like in the corpus in hand, and judging each pair.

A sample of the corpus is spoiled in every known way. A small network learns how much likelier a pair's signs are
after each kind of spoiling than in the corpus as it is. So the judge suits the language pair, the strength of the
lexicon and the freedom of the translations, and it needs no gold.
"""

import logging
import random
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import nn

from itgtorch.aligner.aligner import Aligner
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.words import alignable
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.copies import is_copy, is_ordinary
from itgtorch.tools.cleaning.language import SideLanguage
from itgtorch.tools.cleaning.signs import signs_of
from itgtorch.tools.cleaning.spoiling import SPOILERS, spoiled
from itgtorch.tools.cleaning.strangers import Strangers

FEWEST, SAMPLE, ENCODER_SAMPLE, LANGUAGE_SAMPLE = 100, 1500, 400, 30_000  # pairs
FOLDS = 5  # the most. A lexicon that has learned from a pair would know its spoiled forms too well.
PRIOR = 0.04  # the odds of each kind of fault: a pair is kept unless the faults together are likelier than not
SUSPICIONS = 1.0, 0.5  # the same, in each round of finding the bad pairs within the sample
UNITS, STEPS, BATCH = 64, 500, 256
LINKED, LEAST_GAP = 0.4, 2.0  # a word counts as 1 in a gap if it has no link, and against it from that probability on


class Verdict(NamedTuple):
    """`score` is the chance that the pair is a translation. `coverage` and `gaps` are by side."""

    score: float
    reasons: list[str]
    coverage: tuple[float, ...] = (0.0, 0.0)
    gaps: tuple[list[range], ...] = ([], [])


def gaps_in(best: np.ndarray) -> list[range]:
    """The stretches of words with no counterpart, from each word's likeliest link. Each has at least three words."""
    gaps, start, end, total, peak = [], 0, 0, 0.0, 0.0
    for place, probability in enumerate([*best.tolist(), np.inf]):
        total += 1 - probability / LINKED
        if total > peak:
            end, peak = place + 1, total
        if total <= 0 or total < peak - LEAST_GAP:
            gaps += [range(start, end)] * (peak > LEAST_GAP)
            start, total, peak = place + 1, 0.0, 0.0
    return gaps


class Rereadable(Protocol):
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[SentencePair]: ...


class Judge:
    def __init__(self, aligner: Aligner, pairs: Rereadable, progress: bool = False) -> None:
        rng, total = random.Random(0), len(pairs)
        chosen = set(rng.sample(range(total), min(total, LANGUAGE_SAMPLE)))
        known = [(place, pair) for place, pair in enumerate(pairs) if place in chosen and alignable(pair)]
        rng.shuffle(known)
        self.strangers = Strangers([pair.source for _, pair in known]), Strangers([pair.target for _, pair in known])
        known = [(place, pair) for place, pair in known if not self._is_foreign(pair)]
        self.network: nn.Module | None = None

        def learned(left_out: set[int]) -> tuple[Aligner, list[SideLanguage]]:
            rest, lexicon = (pair for place, pair in enumerate(pairs) if place not in left_out), aligner.lexicon
            lexicon = Lexicon.train(rest, progress=progress) if lexicon is None else lexicon
            sample = [pair for place, pair in known if place not in left_out]
            languages = [SideLanguage([pair.target if side else pair.source for pair in sample]) for side in (0, 1)]
            return Aligner(aligner.model, lexicon, compiled=aligner.compiled), languages

        if len(known) < FEWEST:
            message = "%d pairs are too few to learn from, so only copies and pairs with hardly a link are rejected"
            logging.getLogger("itgtorch").warning(message, len(known))
            self.aligner, self.languages = learned(set())
            return
        sample = known[: SAMPLE if aligner.model.encoder is None else ENCODER_SAMPLE]
        folds, examples = -(-FOLDS * len(sample) // max(len(known), total)), list[tuple[list[float], int]]()
        for fold in (sample[start::folds] for start in range(folds)):
            self.aligner, self.languages = learned({place for place, _ in fold})
            examples += self._examples([pair for _, pair in fold], rng)
        if folds > 1:
            self.aligner, self.languages = learned(set())
        self.network = _trained(torch.tensor([signs for signs, _ in examples]), torch.tensor([k for _, k in examples]))

    def _is_foreign(self, pair: SentencePair) -> bool:
        """Words that are on both sides are quoted or copied, and say nothing of a side's language."""
        shared = set(pair.source) & set(pair.target) if self.strangers[0].leads or self.strangers[1].leads else ()
        return any(
            [word for word in side if word not in shared] in own for side, own in zip(pair, self.strangers, strict=True)
        )

    def _examples(self, pairs: list[SentencePair], rng: random.Random) -> Iterable[tuple[list[float], int]]:
        """The signs of the pairs as they are, as kind 0, and of their spoiled forms, as the kinds of SPOILERS."""
        matrices = self.aligner.probabilities(pairs)
        yield from ((signs_of(*each, self.languages), 0) for each in zip(pairs, matrices, strict=True))
        bases = [each for each in zip(pairs, matrices, strict=True) if not is_copy(each[0], bool)]
        for number, reason in enumerate(SPOILERS, 1):
            changed = [(spoiled(reason, pair, rng.choice(pairs), rng), pair, matrix) for pair, matrix in bases]
            changed = [
                each for each in changed if alignable(each[0]) and [*map(list, each[0])] != [*map(list, each[1])]
            ]
            # A real third language may be linked as well as the right one, if the corpus has enough of it.
            as_before = [
                reason == "wrong language" and before.shape == tuple(map(len, pair)) and rng.random() < 0.7
                for pair, _, before in changed
            ]
            found = iter(
                self.aligner.probabilities(e[0] for e, same in zip(changed, as_before, strict=True) if not same)
            )
            for (pair, _, before), same in zip(changed, as_before, strict=True):
                yield signs_of(pair, before if same else next(found), self.languages), number

    def __call__(self, pairs: Sequence[SentencePair]) -> list[Verdict]:
        usable = [pair for pair in pairs if alignable(pair)]
        matrices, odds = self.aligner.probabilities(usable), np.zeros((len(usable), len(SPOILERS)))
        if self.network is not None and usable:
            signs = torch.tensor([signs_of(*each, self.languages) for each in zip(usable, matrices, strict=True)])
            odds = PRIOR * _odds(self.network, signs).numpy()
        verdicts = map(self._verdict, usable, matrices, odds)
        return [
            next(verdicts) if alignable(pair) else Verdict(0.0, ["too long" if all(pair) else "empty"])
            for pair in pairs
        ]

    def _verdict(self, pair: SentencePair, matrix: np.ndarray, odds: np.ndarray) -> Verdict:
        best = matrix.max(1), matrix.max(0)
        coverage, score = tuple(float(side.mean()) for side in best), float(1 / (1 + odds.sum()))
        reasons = [[*SPOILERS][k] for k in np.argsort(-odds) if score <= 0.5 and odds[k] >= odds.max() / 3]
        if is_copy(pair, bool):
            needs = partial(self.languages[0].needs_translating, other=self.languages[1])
            score, reasons = (0.0, ["copy"]) if is_copy(pair, needs if self.network else is_ordinary) else (1.0, [])
        elif self._is_foreign(pair):
            score, reasons = 0.0, ["wrong language"]
        elif self.network is None:
            limit = self.aligner.model.settings.min_coverage
            score = min(coverage) / (min(coverage) + limit) if limit else 1.0
            reasons = ["unrelated"] * (score <= 0.5)
        return Verdict(score, reasons, coverage, tuple(map(gaps_in, best)))


class _Standardised(nn.Module):
    def __init__(self, signs: torch.Tensor) -> None:
        super().__init__()
        self.mean, self.deviation = signs.mean(0), signs.std(0) + 1e-3

    def forward(self, signs: torch.Tensor) -> torch.Tensor:
        return ((signs - self.mean) / self.deviation).clamp(-6, 6)


def _trained(signs: torch.Tensor, kinds: torch.Tensor) -> nn.Module:
    """The corpus has bad pairs of its own among those of kind 0. So each network says which those are, for the next.

    Bad pairs that are much alike pass for a usual sort of pair and get low odds, so these rounds are quick to suspect.
    """
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(0)
        network = _fitted(signs, kinds, UNITS // 3, noise=0.4)
        for suspicion in SUSPICIONS:
            odds = _odds(network, signs)
            mended = torch.where((kinds == 0) & (suspicion * odds.sum(1) > 1), 1 + odds.argmax(1), kinds)
            network = _fitted(signs, mended, UNITS, noise=0.25)
    return network


def _fitted(signs: torch.Tensor, kinds: torch.Tensor, units: int, noise: float) -> nn.Module:
    """Each kind weighs the same, so that the logits differ by the logarithms of likelihood ratios."""
    layers = nn.Linear(signs.shape[1], units), nn.GELU(), nn.Dropout(0.1), nn.Linear(units, 1 + len(SPOILERS))
    network = nn.Sequential(_Standardised(signs), *layers)
    optimizer = torch.optim.AdamW(network.parameters(), 1e-2, weight_decay=0.5)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    blur = noise * signs.std(0)
    for batch in torch.multinomial(1 / kinds.bincount()[kinds], STEPS * BATCH, replacement=True).view(STEPS, BATCH):
        optimizer.zero_grad()
        blurred = signs[batch] + blur * torch.randn(BATCH, signs.shape[1])
        nn.functional.cross_entropy(network(blurred), kinds[batch]).backward()
        optimizer.step()
        schedule.step()
    return network.eval()


@torch.no_grad()
def _odds(network: nn.Module, signs: torch.Tensor) -> torch.Tensor:
    logits = network(signs).double()
    return (logits[:, 1:] - logits[:, :1]).exp()
