"""JSON Lines: one object a pair, with its words, tags, links and scores."""

import json
import math
import re
from functools import lru_cache
from typing import Any

from itgtorch.corpus.alignment import Alignment, SentencePair

_SEPARATOR = re.compile(r"[ \t\r\n]|\|\|\|")
_ALIASES = {
    "links": r"(word_?|gold_?|sure_?)?(links?|align(s|ments?)?)|gold|sure",
    "possible": r"possibles?_?(links|align\w*)?",
}
_ALIASES |= {"source_tags": r"(source|src)_(tags|u?pos)", "target_tags": r"(target|tgt|trg)_(tags|u?pos)"}


def load_json(line: str) -> Any:
    """Raises ValueError with the cause."""
    try:
        return json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"not valid JSON ({getattr(error, 'msg', 'too large or too deep')})") from None


@lru_cache(maxsize=1024)
def _our_key(key: str) -> str:
    return next((ours for ours, pattern in _ALIASES.items() if re.fullmatch(pattern, key)), key)


def with_our_keys(written: Any) -> dict[str, Any]:
    """The object with its keys in lower case, and with links and tags under our names for them."""
    if not isinstance(written, dict):
        raise ValueError("expected a JSON object")
    record = {key.strip().lower(): value for key, value in written.items()}
    # A "link" that is an address, or a "gold" that is a sentence, holds no links.
    kept = (
        key
        for key, value in record.items()
        if not isinstance(value, str) or _our_key(key) != "links" or not value.strip()[:1].isalpha()
    )
    return record | {_our_key(key): record[key] for key in reversed(list(kept)) if _our_key(key) not in record}


def alignment_record(alignment: Alignment) -> dict[str, Any]:
    """What is known of an alignment, as plain data. `probabilities` runs parallel to `links`."""
    record: dict[str, Any] = {}
    if pair := alignment.pair:
        record |= {"source": list(pair.source), "target": list(pair.target)}
        for side, tags in (("source", pair.source_tags), ("target", pair.target_tags)):
            if tags is not None:
                record[f"{side}_tags"] = list(tags)
        for side, spans in zip(("source", "target"), pair.spans or (), strict=False):
            record |= {f"{side}_text": spans.text, f"{side}_offsets": [list(span) for span in spans.offsets]}
    record["links"] = [[int(i), int(j)] for i, j in alignment]
    if alignment.possible:
        record["possible"] = [[int(i), int(j)] for i, j in sorted(alignment.possible)]
    if alignment.probabilities is not None:
        record["probabilities"] = [round(float(alignment.probabilities[link]), 6) for link in alignment]
    if alignment.score is not None:
        record["score"] = round(float(alignment.score), 6) if math.isfinite(alignment.score) else None
    if alignment.exact is not None:
        record["exact"] = bool(alignment.exact)
    if alignment.tree is not None:
        record["tree"] = str(alignment.tree)
    return record


def format_json(alignment: Alignment, **extra: Any) -> str:
    """One line of JSON Lines, without its end. `extra` adds keys."""
    return one_line(json.dumps(alignment_record(alignment) | extra, ensure_ascii=False))


def one_line(line: str) -> str:
    """JSON without the characters at which Python's `splitlines`, among others, would break it."""
    return line.replace("\u2028", "\\u2028").replace("\u2029", "\\u2029").replace("\x85", "\\u0085")


def fits_a_line(pair: SentencePair) -> bool:
    """Whether `source ||| target` would be read back as these words."""
    return all(word and not _SEPARATOR.search(word) for side in pair for word in side)


def format_pair(pair: SentencePair, format: str) -> str:
    """One line in a format that `Corpus.format_for` chose."""
    if format == "jsonl":
        return one_line(json.dumps({"source": list(pair.source), "target": list(pair.target)}, ensure_ascii=False))
    return ("\t" if format == "tsv" else " ||| ").join(map(" ".join, pair))
