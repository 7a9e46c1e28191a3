"""JSON Lines: one object a pair, with its words, tags, links and scores."""

import json
import math
from typing import Any

from itgtorch.corpus.alignment import Alignment

_ALIASES = {"src": "source", "tgt": "target", "trg": "target", "alignment": "links", "alignments": "links"}
_ALIASES |= {"sure": "links", "source_tokens": "source", "target_tokens": "target"}


def parse_object(line: str) -> dict[str, Any]:
    """The object on a line, under our names for its keys. Raises ValueError with the cause."""
    try:
        written = json.loads(line)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"not valid JSON ({getattr(error, 'msg', 'nested too deeply')})") from None
    if not isinstance(written, dict):
        raise ValueError("expected a JSON object")
    record = {key.strip().lower(): value for key, value in written.items()}
    for alias, key in _ALIASES.items():
        if alias in record:
            record.setdefault(key, record[alias])
    translation = record.get("translation")
    if "source" not in record and isinstance(translation, dict) and len(translation) == 2:
        record["source"], record["target"] = translation.values()
    return record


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
    line = json.dumps(alignment_record(alignment) | extra, ensure_ascii=False)
    # Python's `splitlines`, among others, would break the line at these.
    return line.replace("\u2028", "\\u2028").replace("\u2029", "\\u2029").replace("\x85", "\\u0085")
