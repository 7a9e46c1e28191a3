"""Count and score phrase pairs in bounded memory.

The records go to disk in buckets twice: by target phrase, to merge equal pairs and total each target; then by ranges
of source phrases, to total each source and come out sorted. Only the word table and one bucket are ever in memory.
"""

import tempfile
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import repeat
from pathlib import Path

import numpy as np

from itgtorch.corpus.alignment import Alignment
from itgtorch.corpus.counts import as_matrix
from itgtorch.corpus.matrix import WeightedMatrix
from itgtorch.errors import errors_named
from itgtorch.tools.phrases.blocks import Block, Extractor, PairEncoder, PhraseVocabulary
from itgtorch.tools.phrases.extraction import check_limits

_BUCKET_BYTES = 16 << 20
_SAMPLES_FROM_A_BUCKET = 500
_LINES_AT_ONCE = 20_000
_SMOOTHING = 0.5  # added to the count of each orientation, as Moses does


class _Buckets:
    """Records on disk. Reading a bucket deletes it."""

    def __init__(self, folder: Path, name: str, count: int, dtype: np.dtype) -> None:
        self.paths, self.dtype = [folder / f"{name}-{k}" for k in range(count)], dtype

    def add(self, records: np.ndarray, buckets: np.ndarray) -> None:
        order = np.argsort(buckets, kind="stable")
        parts = np.split(records[order], np.searchsorted(buckets[order], np.arange(1, len(self.paths))))
        for path, part in zip(self.paths, parts, strict=True):
            if len(part):
                with errors_named(path), open(path, "ab") as file:
                    file.write(part.tobytes())

    def __iter__(self) -> Iterator[np.ndarray]:
        for path in filter(Path.exists, self.paths):
            records = np.fromfile(path, self.dtype)
            path.unlink()
            yield records


def _as_integers(phrases: np.ndarray, dtype: str) -> np.ndarray:
    return np.ascontiguousarray(phrases).view(dtype).reshape(len(phrases), -1)


def _sorted_by(records: np.ndarray, *fields: str) -> np.ndarray:
    keys = np.concatenate([_as_integers(records[field], "u1") for field in fields], axis=1)
    return records[np.argsort(keys.view(f"S{keys.shape[1]}")[:, 0], kind="stable")]


def _groups(records: np.ndarray, *fields: str) -> np.ndarray:
    """The number of each sorted record's run of equal `fields`."""
    changes = np.logical_or.reduce([records[field][1:] != records[field][:-1] for field in fields])
    return np.concatenate([[0], np.cumsum(changes)])


def _totals(records: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.bincount(groups, records["count"])[groups]


def _merged(records: np.ndarray) -> np.ndarray:
    """One record for each phrase pair, with the links and lexical weights of its most frequent inner alignment."""
    records = _sorted_by(records, "target", "source", "links")
    pairs, variants = _groups(records, "target", "source"), _groups(records, "target", "source", "links")
    order = np.lexsort((-records["count"], -_totals(records, variants), pairs))
    records["target_count"] = _totals(records, _groups(records, "target"))
    records["count"] = _totals(records, pairs)
    firsts = np.flatnonzero(np.diff(pairs, prepend=-1))
    merged = records[order[firsts]]
    if "orientations" in (records.dtype.names or ()):
        merged["orientations"] = np.add.reduceat(records["orientations"], firsts, dtype=np.float64)
    return merged


def _texts(phrases: np.ndarray, vocabulary: PhraseVocabulary) -> list[str]:
    return [" ".join(words).rstrip(" ") for words in vocabulary.words[_as_integers(phrases, ">u4")].tolist()]


def _lines(buckets: _Buckets, extractor: Extractor) -> Iterator[tuple[str, str]]:
    @cache
    def links_in_byte(place: int, byte: int) -> str:
        cells = (divmod(8 * place + bit, extractor.max_length) for bit in range(8) if byte & 128 >> bit)
        return " ".join(f"{i}-{j}" for i, j in cells)

    @lru_cache(maxsize=100_000)
    def links(bits: bytes) -> str:
        return " ".join([links_in_byte(place, byte) for place, byte in enumerate(bits) if byte])

    layout = "%s ||| %s ||| %.6g %.6g %.6g %.6g ||| %s ||| %.8g %.8g %.8g"
    for bucket in buckets:
        bucket = _sorted_by(bucket, "source", "target")
        source_counts = _totals(bucket, _groups(bucket, "source"))
        for start in range(0, len(bucket), _LINES_AT_ONCE):
            part, source_count = bucket[start : start + _LINES_AT_ONCE], source_counts[start : start + _LINES_AT_ONCE]
            count, target_count = part["count"], part["target_count"]
            scores = (count / target_count, part["source_weight"], count / source_count, part["target_weight"])
            phrases = _texts(part["source"], extractor.source), _texts(part["target"], extractor.target)
            columns = (
                *phrases,
                *(score.tolist() for score in scores),
                map(links, part["links"].tolist()),
                *(each.tolist() for each in (target_count, source_count, count)),
            )
            turns = _reordering_lines(part, *phrases) if extractor.reordering else repeat("", len(part))
            yield from zip(map(layout.__mod__, zip(*columns, strict=True)), turns, strict=True)


def _reordering_lines(records: np.ndarray, sources: list[str], targets: list[str]) -> Iterator[str]:
    counts = records["orientations"] + np.float64(_SMOOTHING)
    chances = (counts / counts.sum(2, keepdims=True)).reshape(-1, 6).T.tolist()
    return map(("%s ||| %s |||" + " %.6g" * 6).__mod__, zip(sources, targets, *chances, strict=True))


def _by_target(blocks: list[Path], extractor: Extractor, folder: Path) -> _Buckets:
    """The records, with equal target phrases in one bucket. How many buckets that takes is known only at the end."""
    unsorted = folder / "records"
    with errors_named(unsorted), open(unsorted, "wb") as file:
        for path in blocks:
            with np.load(path) as saved:
                file.write(extractor.records(Block(**saved)).tobytes())
            path.unlink()
    buckets = _Buckets(folder, "target", unsorted.stat().st_size // _BUCKET_BYTES + 1, extractor.dtype)
    mixers = np.random.default_rng(0).integers(1 << 62, size=extractor.max_length, dtype=np.uint64)
    with open(unsorted, "rb") as file:
        while len(records := np.fromfile(file, extractor.dtype, _BUCKET_BYTES // extractor.dtype.itemsize + 1)):
            hashes = (_as_integers(records["target"], ">u4") * mixers).sum(axis=1) >> np.uint64(32)
            buckets.add(records, hashes.astype(np.int64) % len(buckets.paths))
    unsorted.unlink()
    return buckets


def _by_source(by_target: _Buckets, folder: Path) -> _Buckets:
    """The merged records in ascending ranges of source phrases, cut at the quantiles of a sample."""
    merged = _Buckets(folder, "merged", len(by_target.paths), by_target.dtype)
    samples = [np.empty(0, by_target.dtype["source"])]
    for path, records in zip(merged.paths, map(_merged, by_target), strict=False):
        with errors_named(path):
            path.write_bytes(records.tobytes())
        samples.append(records["source"][:: len(records) // _SAMPLES_FROM_A_BUCKET + 1].copy())
    sample = np.sort(np.concatenate(samples))
    cuts = sample[len(sample) * np.arange(1, len(merged.paths)) // len(merged.paths)]
    buckets = _Buckets(folder, "source", len(merged.paths), merged.dtype)
    for records in merged:
        buckets.add(records, np.searchsorted(cuts, records["source"]))
    return buckets


def phrase_table(
    corpus: Iterable[Alignment | WeightedMatrix], max_length: int = 7, threshold: float = 0.1
) -> Iterator[str]:
    """The lines of a Moses phrase table, sorted. `corpus` is read once, and each item needs its `pair`.

    A line is `s ||| t ||| p(s|t) lex(s|t) p(t|s) lex(t|s) ||| links ||| c(t) c(s) c(s,t)`.
    """
    return (line for line, _ in table_lines(corpus, max_length, threshold, reordering=False))


def table_lines(
    corpus: Iterable[Alignment | WeightedMatrix], max_length: int, threshold: float, reordering: bool = True
) -> Iterator[tuple[str, str]]:
    """Each line of the phrase table, with its line of the lexicalised reordering table if that is asked for."""
    check_limits(max_length, threshold)
    with tempfile.TemporaryDirectory(prefix="itgtorch-phrases-") as name:
        folder, encoder, blocks, longest = Path(name), PairEncoder(), list[Path](), 1
        for block in encoder.blocks(map(as_matrix, corpus)):
            blocks.append(folder / f"block-{len(blocks)}.npz")
            with errors_named(blocks[-1]):
                np.savez(blocks[-1], **block._asdict())
            longest = max(longest, int(block.sizes[:, :2].max()))
        if blocks:
            extractor = Extractor(encoder, min(max_length, longest), float(threshold), reordering)
            del encoder
            yield from _lines(_by_source(_by_target(blocks, extractor, folder), folder), extractor)
