"""The Moses configuration that decodes with a table of words, or with one of words and one of stems together."""

import logging
import re
from collections.abc import Sequence

from itgtorch.corpus.moses import LONGEST_JUMP, escape
from itgtorch.corpus.streams import PathLike

_TABLE = "PhraseDictionaryMemory name=TranslationModel{0} num-features=4 path={1} input-factor={0} output-factor=0"
_REORDERING = (
    "LexicalReordering name=LexicalReordering{0} num-features=6 type=wbe-msd-bidirectional-fe-allff "
    "path={1} input-factor={0} output-factor=0"
)
_UNSEEN = " default-scores=" + ",".join(["0.333"] * 6)  # for a phrase pair that comes from the other table
_LANGUAGE_MODEL = "KENLM name=LM0 factor=0 path={}"


def factored(words: Sequence[str], stems: Sequence[str]) -> str:
    """A sentence as a configuration with a table of stems reads it."""
    return " ".join(f"{escape(word)}|{escape(stem)}" for word, stem in zip(words, stems, strict=True))


def moses_configuration(
    word_table: PathLike,
    stem_table: PathLike | None = None,
    *,
    reordering_tables: Sequence[PathLike] = (),
    language_model: PathLike | None = None,
    max_length: int = 7,
) -> str:
    """A moses.ini with Moses's starting weights. `reordering_tables` has none, or one for each phrase table.

    With `stem_table`, input tokens are word|stem, and either table may translate a span.
    """
    tables = [word_table] if stem_table is None else [word_table, stem_table]
    for path in (*tables, *reordering_tables, language_model or ""):
        if re.search(r"[\s#=]", str(path)):
            logging.getLogger("itgtorch").warning("Moses cannot read a path with a space, '#' or '=' in it: %s", path)
    features = ["UnknownWordPenalty", "WordPenalty", "PhrasePenalty", "Distortion"]
    weights = ["UnknownWordPenalty0= 1", "WordPenalty0= -1", "PhrasePenalty0= 0.2", "Distortion0= 0.3"]
    for factor, path in enumerate(tables):
        features.append(_TABLE.format(factor, path))
        weights.append(f"TranslationModel{factor}=" + " 0.2" * 4)
    for factor, path in enumerate(reordering_tables):
        features.append(_REORDERING.format(factor, path) + _UNSEEN * (len(tables) > 1))
        weights.append(f"LexicalReordering{factor}=" + " 0.3" * 6)
    unless_given = "" if language_model else "# "
    sections = {
        "input-factors": range(len(tables)),
        "mapping": [f"{factor} T {factor}" for factor in range(len(tables))],
        "distortion-limit": [6],
        **({"max-phrase-length": [max_length]} if max_length > LONGEST_JUMP else {}),
        "feature": [*features, unless_given + _LANGUAGE_MODEL.format(language_model or "")],
        "weight": [*weights, unless_given + "LM0= 0.5"],
    }
    blocks = ("\n".join([f"[{name}]", *map(str, lines)]) for name, lines in sections.items())
    return "\n\n".join(["# The weights are Moses's starting values: tune them.", *blocks]) + "\n"
