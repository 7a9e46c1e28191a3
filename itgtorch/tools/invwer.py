"""invWER (Leusch et al., 2003): the fewest insertions, deletions, substitutions and nested block swaps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from itgtorch import __version__
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.edit.lattice import DROP, INSERT, LINK, SWAP, string_problem
from itgtorch.edit.search import EFFORT, Derivation, fewest_edits
from itgtorch.errors import InputError

TOKENIZERS = ("none", "tercom", "13a", "intl", "zh", "char", "ja-mecab", "ko-mecab")


class Edit(NamedTuple):
    """`words[position : position + len(old)] = new`, in the words as the edits before it have left them."""

    operation: Literal["insert", "delete", "substitute", "swap"]
    position: int
    old: tuple[str, ...]
    new: tuple[str, ...]


def _per_cent(edits: int, reference_length: float) -> float:
    """As in sacreBLEU's TER, any edit against an empty reference scores 100."""
    return 100 * edits / reference_length if reference_length else 100.0 * (edits > 0)


@dataclass(frozen=True, slots=True)
class InvWER:
    """One segment's result. Where `exact` is false, `edits` is an upper bound, never above the Levenshtein distance.

    `script` has `edits` entries, and turns the hypothesis into the reference. `alignment` links (hypothesis,
    reference) positions that match or are substituted. Both are against the closest of several references, whose
    mean length is then `reference_length`.
    """

    edits: int
    reference_length: float
    exact: bool
    script: tuple[Edit, ...]
    alignment: Alignment

    @property
    def score(self) -> float:
        """Edits for each 100 reference words."""
        return _per_cent(self.edits, self.reference_length)


@dataclass(slots=True)
class CorpusInvWER:
    """The sums over a corpus. `inexact` counts the segments that reached the effort limit."""

    signature: str
    edits: int = 0
    reference_length: float = 0
    segments: int = 0
    inexact: int = 0

    def add(self, segment: InvWER) -> None:
        self.edits += segment.edits
        self.reference_length += segment.reference_length
        self.segments += 1
        self.inexact += not segment.exact

    @property
    def exact(self) -> bool:
        return not self.inexact

    @property
    def score(self) -> float:
        return _per_cent(self.edits, self.reference_length)


def _script(derivation: Derivation, hypothesis: tuple[str, ...], reference: tuple[str, ...]) -> Iterator[Edit]:
    for kind, a, b, c, u in derivation.steps.tolist():
        if kind == SWAP:
            yield Edit("swap", u, hypothesis[a:c], hypothesis[b:c] + hypothesis[a:b])
        elif kind == INSERT:
            yield Edit("insert", u, (), (reference[u],))
        elif kind == DROP:
            yield Edit("delete", u, (hypothesis[a],), ())
        elif hypothesis[a] != reference[u]:
            yield Edit("substitute", u, (hypothesis[a],), (reference[u],))


def _words(text: str | Iterable[str], case_sensitive: bool) -> tuple[str, ...]:
    words = tuple(text.split() if isinstance(text, str) else text)
    for word in words:
        if not isinstance(word, str):
            raise InputError(f"a word must be a string, not {word!r}; give several references as separate arguments")
    return words if case_sensitive else tuple(word.lower() for word in words)


def invwer(
    hypothesis_words: str | Sequence[str],
    reference_words: str | Sequence[str],
    *more_references: str | Sequence[str],
    case_sensitive: bool = False,
    effort: float = EFFORT,
) -> InvWER:
    """The fewest edits that turn the hypothesis into a reference. A string is split on white space.

    `effort` limits the search, in millions of vector operations, so a result is the same on every machine.

    >>> invwer("thomas jefferson says eat your vegetables", "eat your cereal thomas edison says").edits
    3
    """
    hypothesis = _words(hypothesis_words, case_sensitive)
    references = [_words(words, case_sensitive) for words in (reference_words, *more_references)]
    for words in references if not any(" " in word for word in hypothesis) else ():
        if 2 * sum(" " in word.strip() for word in words) >= len(words) > 0:
            raise InputError(
                f"a reference is one string or a list of words, and {list(words)!r:.80} is a list of sentences; "
                "give several references as separate arguments: invwer(hypothesis, *references)"
            )
    derivations = [fewest_edits(string_problem(hypothesis, words), effort) for words in references]
    best, reference = min(zip(derivations, references, strict=True), key=lambda each: each[0].edits)
    exact = best.edits == min(each.floor for each in derivations)
    links = [(a, u) for kind, a, _, _, u in best.steps.tolist() if kind == LINK]
    alignment = Alignment(links, pair=SentencePair(hypothesis, reference), exact=exact)
    result = InvWER(best.edits, len(reference), exact, tuple(_script(best, hypothesis, reference)), alignment)
    return replace(result, reference_length=sum(map(len, references)) / len(references)) if more_references else result


def _tokenizer(name: str) -> Callable[[str], str]:
    if name not in TOKENIZERS:
        raise InputError(f"unknown tokeniser {name!r}; choose from {', '.join(TOKENIZERS)}")
    if name == "none":
        return str
    from sacrebleu.metrics import BLEU, TER

    if name == "tercom":
        return TER(normalized=True, case_sensitive=True).tokenizer
    try:
        return BLEU(tokenize=name).tokenizer
    except RuntimeError as error:
        raise InputError(f"the tokeniser {name} needs: pip install 'sacrebleu[{name[:2]}]'") from error


def corpus_invwer(
    hypotheses: Sequence[str],
    references: Sequence[Sequence[str]],
    *,
    tokenize: str = "none",
    case_sensitive: bool = False,
    effort: float = EFFORT,
    on_segment: Callable[[InvWER], object] | None = None,
) -> CorpusInvWER:
    """Score lines of text. As in sacreBLEU, `references` holds one list of lines for each reference translation.

    `on_segment` is called with each segment's result, in order.
    """
    if not references or any(isinstance(lines, str) for lines in (hypotheses, *references)):
        raise InputError("give a list of hypotheses, and a list that holds one list of lines for each reference")
    for lines in references:
        if len(lines) != len(hypotheses):
            raise InputError(f"there are {len(hypotheses)} hypotheses but {len(lines)} lines of a reference")
    split, case = _tokenizer(tokenize), "mixed" if case_sensitive else "lc"
    total = CorpusInvWER(f"invWER|nrefs:{len(references)}|case:{case}|tok:{tokenize}|effort:{effort:g}|v:{__version__}")
    for lines in zip(hypotheses, *references, strict=True):
        segment = invwer(*map(split, lines), case_sensitive=case_sensitive, effort=effort)
        total.add(segment)
        if on_segment:
            on_segment(segment)
    return total
