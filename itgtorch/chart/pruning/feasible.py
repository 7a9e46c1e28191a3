"""Finding some derivation of a long pair whose forbidden nulls make that hard, without the whole chart.

Scores count only as allowed or forbidden. For a source span and a target start, only the earliest target end is kept.
That takes O(N³M) time, and loses nothing if any target word may be null, or if the start determines the end.
"""

import numpy as np

from itgtorch._numba.compilation import helper
from itgtorch._numba.jit import kernel

NARROWEST = 8  # source words: the first limit on the reach of an inversion


def words_add_up(allowed: np.ndarray, shapes: np.ndarray, source_null: np.ndarray, target_null: np.ndarray) -> bool:
    """False only if some word that cannot be null has no terminal, or the other side is too short for them all."""
    used = allowed.any((1, 2))
    for side, (own, other) in enumerate(((source_null, target_null), (target_null, source_null))):
        covered = own.copy()
        for starts, length in zip(allowed, shapes[:, side], strict=True):
            covered |= np.convolve(starts.any(1 - side), np.ones(length))[: len(own)] > 0
        most = (shapes[used, side] / shapes[used, 1 - side]).max(initial=0) * len(other)
        if not covered.all() or (~own).sum() > most + 0.5:
            return False
    return True


def search_is_complete(allowed: np.ndarray, source_null: np.ndarray, target_null: np.ndarray) -> bool:
    permutation = not (allowed[1:].any() or source_null.any() or target_null.any())
    return bool(permutation or source_null.all() or target_null.all())


def some_links(
    allowed: np.ndarray, shapes: np.ndarray, source_null: np.ndarray, target_null: np.ndarray
) -> np.ndarray | None:
    """The links of a derivation, if one is found. Inversions reach twice as far in each attempt."""
    if source_null.all() and not target_null.all():
        links = some_links(allowed.transpose(0, 2, 1), shapes[:, ::-1], target_null, source_null)
        return None if links is None else links.T
    n, m = allowed.shape[1:]
    arguments = [np.ascontiguousarray(part) for part in (allowed, shapes, source_null, target_null)]
    links, reach = np.zeros((n, m), bool), NARROWEST
    while not _search(*arguments, np.empty((min(reach, n) + 1, n, m + 2), np.uint16), links):
        if reach >= n:
            return None
        reach *= 2
    return links


@kernel()
def _search(
    allowed: np.ndarray,
    shapes: np.ndarray,
    source_null: np.ndarray,
    target_null: np.ndarray,
    ends: np.ndarray,
    links: np.ndarray,
) -> bool:
    """Chain spans from left to right. `ends[width, s, u]` is m + 1 for a span with no derivation from u."""
    n, m = links.shape
    reached, last = np.zeros(n + 1, np.int64), np.zeros(n + 1, np.int64)
    for t in range(1, n + 1):
        reached[t] = m + 1
        for width in range(1, min(t + 1, len(ends))):
            _fill(allowed, shapes, source_null, target_null, ends, width, t - width)
            if ends[width, t - width, reached[t - width]] < reached[t]:
                reached[t], last[t] = ends[width, t - width, reached[t - width]], width
    if reached[n] > m or not target_null[reached[n] :].all():
        return False
    t, spans = n, []
    while t:
        spans.append((last[t], t - last[t], reached[t - last[t]]))
        t -= last[t]
    while spans:
        _expand(allowed, shapes, target_null, ends, spans, links)
    return True


@helper(allocates=False)
def _fill(
    allowed: np.ndarray,
    shapes: np.ndarray,
    source_null: np.ndarray,
    target_null: np.ndarray,
    ends: np.ndarray,
    width: int,
    s: int,
) -> None:
    m, own = len(target_null), ends[width, s]
    for u in range(m + 2):
        own[u] = u if width == 1 and source_null[s] else m + 1
    for k in range(len(shapes)):
        if shapes[k, 0] == width:
            end = m + 1
            for u in range(m - 1, -1, -1):
                end = u + shapes[k, 1] if allowed[k, s, u] else end if target_null[u] else m + 1
                own[u] = min(own[u], end)
    for split in range(1, width):
        left, right = ends[split, s], ends[width - split, s + split]
        for u in range(m + 1):
            own[u] = min(own[u], right[left[u]], left[right[u]])


@helper()
def _expand(
    allowed: np.ndarray, shapes: np.ndarray, target_null: np.ndarray, ends: np.ndarray, spans: list, links: np.ndarray
) -> None:
    """Replace the last of `spans` by its children, or mark its terminal. A null word has neither."""
    width, s, u = spans.pop()
    v = np.int64(ends[width, s, u])
    for k in range(len(shapes)):
        start = v - shapes[k, 1]
        if shapes[k, 0] == width and start >= u and allowed[k, s, start] and target_null[u:start].all():
            links[s : s + width, start:v] = True
            return
    for split in range(1, width):
        left, right = (split, s), (width - split, s + split)
        for first, second in ((left, right), (right, left)):
            middle = np.int64(ends[first[0], first[1], u])
            if ends[second[0], second[1], middle] == v:
                spans.append((first[0], first[1], u))
                spans.append((second[0], second[1], middle))
                return
