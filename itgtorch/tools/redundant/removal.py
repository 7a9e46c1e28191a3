"""Take redundant words out of the source, align what is left, and map the links back."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.conventions import renumbered
from itgtorch.tools.redundant.ranking import Candidate

# From pairs that can be read more than once, to their alignments in order.
Align = Callable[[Iterable[SentencePair]], Iterable[Alignment]]


class _Changed:
    """Like `map`, but it can be read again."""

    def __init__(self, change: Callable[[SentencePair], SentencePair], pairs: Iterable[SentencePair]) -> None:
        self.change, self.pairs = change, pairs

    def __iter__(self) -> Iterator[SentencePair]:
        return map(self.change, self.pairs)


class Remover:
    """Removes each of `words` from the pairs whose target holds none of its constraints."""

    def __init__(self, words: Iterable[Candidate]) -> None:
        self.constraints = {each.word: each.constraints for each in words}

    def kept(self, pair: SentencePair) -> list[int]:
        """The positions of the source words that stay. A sentence never loses all of them."""
        target, constraints = {word.lower() for word in pair.target}, self.constraints
        words = enumerate(word.lower() for word in pair.source)
        kept = [i for i, word in words if word not in constraints or not target.isdisjoint(constraints[word])]
        return kept if kept and target else list(range(len(pair.source)))

    def reduce(self, pair: SentencePair) -> SentencePair:
        kept, tags = self.kept(pair), pair.source_tags
        return SentencePair(
            [pair.source[i] for i in kept], pair.target, tags and [tags[i] for i in kept], pair.target_tags
        )

    def restore(self, links: Alignment, pair: SentencePair) -> Alignment:
        """Links of the reduced pair, at their positions in the original `pair`."""
        kept = self.kept(pair)
        return renumbered(links, lambda link: (kept[link[0]], link[1]), pair)

    def realign(self, pairs: Iterable[SentencePair], align: Align) -> Iterator[Alignment]:
        """Align the reduced corpus with `align`, and give the links at the original positions."""
        originals = list(pairs) if isinstance(pairs, Iterator) else pairs
        for links, pair in zip(align(_Changed(self.reduce, originals)), originals, strict=False):
            yield self.restore(links, pair)

    def rates(self, pairs: Iterable[SentencePair]) -> dict[str, float]:
        """How often each word is removed from `pairs`, as a share of its occurrences: the paper's score1."""
        seen: Counter[str] = Counter()
        stayed: Counter[str] = Counter()
        for pair in pairs:
            if pair.target:
                words = [word.lower() for word in pair.source]
                seen.update(words)
                stayed.update(words[i] for i in self.kept(pair))
        return {word: 1 - stayed[word] / seen[word] for word in self.constraints if seen[word]}
