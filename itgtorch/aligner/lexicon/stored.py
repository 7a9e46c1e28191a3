"""A lexicon as named arrays, the form in which model folders and checkpoints hold it."""

import json

import numpy as np

from itgtorch.aligner.lexicon.habits import NO_HABITS, SideHabits, WordHabits
from itgtorch.aligner.lexicon.inference import LexiconCounts
from itgtorch.aligner.lexicon.lexicon import Lexicon
from itgtorch.aligner.lexicon.model1 import assemble, keys_of
from itgtorch.aligner.lexicon.steps import ONCE
from itgtorch.aligner.lexicon.table import build_table, entries
from itgtorch.aligner.words import LEVELS, WORD, Vocabulary

_PLAIN = ("occurrences", "linked", "tokens", "jumps", "slots")


def to_arrays(lexicon: Lexicon) -> dict[str, np.ndarray]:
    counts, model1 = lexicon.counts, lexicon.counts.model1
    words = json.dumps([list(vocabulary.levels[WORD]) for vocabulary in lexicon.vocabularies])
    arrays = {name: getattr(counts, name) for name in _PLAIN}
    arrays |= {"times": counts.times} if len(counts.times) else {}
    arrays |= {
        "words": np.frombuffer(words.encode(), np.uint8).copy(),
        "prints": lexicon.prints,
        "starts": lexicon.starts,
    }
    for level, table in enumerate(counts.tables):
        arrays[f"links{level}.keys"], arrays[f"links{level}.weights"] = entries(table)
    arrays |= {"model1.keys": keys_of(model1), "model1.values": model1.values}
    arrays |= {"model1.source_sentences": model1.source_sentences, "model1.target_sentences": model1.target_sentences}
    arrays["habits.lifts"] = lexicon.habits.lifts
    for side, habits in enumerate(lexicon.habits[:2]):
        arrays |= {f"habits{side}.{name}": array for name, array in habits._asdict().items()}
    return {name: np.ascontiguousarray(array) for name, array in arrays.items()}


def from_arrays(arrays: dict[str, np.ndarray]) -> Lexicon:
    source, target = map(Vocabulary, json.loads(arrays["words"].tobytes()))
    links = [(arrays[f"links{level}.keys"], arrays[f"links{level}.weights"]) for level in range(LEVELS)]
    words, stems, prefixes = (build_table(keys, weights) for keys, weights in links)
    model1 = assemble(
        *(arrays[f"model1.{name}"] for name in ("keys", "values", "source_sentences", "target_sentences"))
    )
    plain = {name: arrays[name] for name in _PLAIN}
    counts = LexiconCounts(tables=(words, stems, prefixes), model1=model1, times=arrays.get("times", ONCE), **plain)
    return Lexicon((source, target), counts, arrays["prints"], arrays["starts"], _habits(arrays))


def _habits(arrays: dict[str, np.ndarray]) -> WordHabits:
    if "habits.lifts" not in arrays:  # nor does the model that goes with this lexicon read them
        return NO_HABITS
    source, target = (SideHabits(*(arrays[f"habits{side}.{name}"] for name in SideHabits._fields)) for side in (0, 1))
    return WordHabits(source, target, arrays["habits.lifts"])
