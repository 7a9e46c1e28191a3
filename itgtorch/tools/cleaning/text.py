"""A corpus as the judge reads it, the user's rules for keeping a pair, and a verdict as plain data."""

from collections.abc import Collection, Iterator, Sequence
from hashlib import blake2b
from typing import Any

from itgtorch.aligner.words import MAX_WORDS
from itgtorch.corpus.alignment import SentencePair, Spans
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.tools.cleaning.judge import Verdict, gaps_in

MAX_CHARACTERS = 50 * MAX_WORDS  # a side
SCORE_DIGITS = 4
_TOO_MANY_WORDS = ("",) * (MAX_WORDS + 1)


def _split(side: str | Sequence[str]) -> tuple[Sequence[str], Spans]:
    """A side that is too long is not kept as words, since they take some thirty times the memory of its text."""
    text = side if isinstance(side, str) else " ".join(side)
    words, spans = tokenize(text, by_dictionary=True) if len(text) <= MAX_CHARACTERS else (_TOO_MANY_WORDS, None)
    return (words, spans) if spans and len(words) <= MAX_WORDS else (_TOO_MANY_WORDS, Spans(text, []))


def judged_pair(source: str | Sequence[str], target: str | Sequence[str]) -> SentencePair:
    """Raw and tokenised text are split alike. A list of words counts as those words with spaces between them."""
    ours, theirs = _split(source), _split(target)
    return SentencePair(ours[0], theirs[0], spans=(ours[1], theirs[1]))


class JudgedPairs:
    def __init__(self, corpus: Corpus) -> None:
        self.corpus = corpus

    def __len__(self) -> int:
        return len(self.corpus)

    def __iter__(self) -> Iterator[SentencePair]:
        return (judged_pair(record["source"], record["target"]) for record in self.corpus.records())


class KeepingRules:
    """`reasons` is called for the pairs in their order, so that the first of some duplicates is the one kept."""

    def __init__(self, min_score: float, allowed: Collection[str], dedupe: bool) -> None:
        self.min_score, self.allowed, self.dedupe = min_score, allowed, dedupe
        self._kept: set[bytes] = set()

    def reasons(self, pair: SentencePair, verdict: Verdict) -> list[str]:
        """Why the pair is rejected. It is kept if there are none."""
        is_low = round(verdict.score, SCORE_DIGITS) < self.min_score
        reasons = [fault for fault in verdict.faults if is_low and fault not in self.allowed]
        if reasons or not self.dedupe:
            return reasons
        sides = [words if offsets else text for words, (text, offsets) in zip(pair, pair.spans or (), strict=True)]
        digest = blake2b(repr(sides).encode(), digest_size=12).digest()
        is_new = digest not in self._kept
        self._kept.add(digest)
        return [] if is_new else ["duplicate"]


def verdict_record(line: int, pair: SentencePair, verdict: Verdict, reasons: list[str]) -> dict[str, Any]:
    record = {"line": line, "keep": not reasons, "score": round(verdict.score, SCORE_DIGITS), "reasons": reasons}
    for side, (text, offsets), links in zip(
        ("source", "target"), pair.spans or (), verdict.links or (None, None), strict=True
    ):
        coverage, gaps = (float(links.probability.mean()), gaps_in(links.probability)) if links else (0.0, [])
        places = [(offsets[gap.start][0], offsets[gap.stop - 1][1]) for gap in gaps]
        unmatched = [{"start": start, "end": end, "text": text[start:end]} for start, end in places]
        record |= {side: text, f"{side}_coverage": round(coverage, 4), f"{side}_unmatched": unmatched}
    return record
