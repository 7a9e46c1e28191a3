"""A corpus as the judge reads it, and a verdict as plain data."""

from collections.abc import Iterator, Sequence
from typing import Any

from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.pairs import Corpus
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.tools.cleaning.judge import Verdict


def judged_pair(source: str | Sequence[str], target: str | Sequence[str]) -> SentencePair:
    """Raw and tokenised text are split alike. A list of words counts as those words with spaces between them."""
    ours, theirs = (tokenize(side if isinstance(side, str) else " ".join(side), True) for side in (source, target))
    return SentencePair(ours[0], theirs[0], spans=(ours[1], theirs[1]))


class JudgedPairs:
    def __init__(self, corpus: Corpus) -> None:
        self.corpus = corpus

    def __len__(self) -> int:
        return len(self.corpus)

    def __iter__(self) -> Iterator[SentencePair]:
        return (judged_pair(record["source"], record["target"]) for record in self.corpus.records())


def verdict_record(line: int, pair: SentencePair, verdict: Verdict) -> dict[str, Any]:
    record = {"line": line, "keep": not verdict.reasons, "score": round(verdict.score, 4), "reasons": verdict.reasons}
    for side, (text, offsets), coverage, gaps in zip(
        ("source", "target"), pair.spans or (), verdict.coverage, verdict.gaps, strict=True
    ):
        places = [(offsets[gap.start][0], offsets[gap.stop - 1][1]) for gap in gaps]
        unmatched = [{"start": start, "end": end, "text": text[start:end]} for start, end in places]
        record |= {side: text, f"{side}_coverage": round(coverage, 4), f"{side}_unmatched": unmatched}
    return record
