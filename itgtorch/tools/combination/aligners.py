"""Aligning one translation to another, by invWER or by TER."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from itgtorch.edit.lattice import INSERT, LINK, SWAP, string_problem
from itgtorch.edit.search import fewest_edits


class Aligned(NamedTuple):
    """The hypothesis in the skeleton's order: (hypothesis position, skeleton position), with None for no partner."""

    edits: int
    columns: list[tuple[int | None, int | None]]


def align_by_itg(hypothesis: Sequence[str], skeleton: Sequence[str], effort: float) -> Aligned:
    derivation = fewest_edits(string_problem(hypothesis, skeleton), effort)
    columns = [
        (None if kind == INSERT else position, u if kind in (LINK, INSERT) else None)
        for kind, position, _, _, u in derivation.steps.tolist()
        if kind != SWAP
    ]
    return Aligned(derivation.edits, columns)


class _Placed(str):
    """A word that remembers where it stood, however it is shifted."""

    position: int


def align_by_ter(hypothesis: Sequence[str], skeleton: Sequence[str], effort: float) -> Aligned:
    """sacreBLEU's `translation_edit_rate` step by step, since that function returns only the count.

    TER has its own search limits, and ignores `effort`.
    """
    from sacrebleu.metrics import lib_ter

    if not skeleton:
        return Aligned(len(hypothesis), [(position, None) for position in range(len(hypothesis))])
    words: list = [_Placed(word) for word in hypothesis]
    for position, word in enumerate(words):
        word.position = position
    reference = list(skeleton)
    distance, shifts, tried = lib_ter.BeamEditDistance(reference), 0, 0
    while True:
        gain, shifted, tried = lib_ter._shift(words, reference, distance, tried)
        if gain <= 0 or tried >= lib_ter._MAX_SHIFT_CANDIDATES:
            break
        words, shifts = shifted, shifts + 1
    edits, trace = distance(words)
    ours, theirs = (word.position for word in words), iter(range(len(skeleton)))
    columns = [
        (None if step == lib_ter._OP_INS else next(ours), None if step == lib_ter._OP_DEL else next(theirs))
        for step in trace
    ]
    return Aligned(shifts + edits, columns)


ALIGNERS: dict[str, Callable[[Sequence[str], Sequence[str], float], Aligned]] = {
    "itg": align_by_itg,
    "ter": align_by_ter,
}
