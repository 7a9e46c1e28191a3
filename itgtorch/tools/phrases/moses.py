"""The Moses configuration that decodes with a word table and a stem table together."""

from collections.abc import Sequence

from itgtorch.corpus.streams import PathLike
from itgtorch.tools.phrases.blocks import escape

_TEMPLATE = """\
# Input tokens are word|stem. Either table may translate a span, and each has weights of its own.
# The weights are Moses's starting values: tune them. Add a language model by completing the two LM0 lines.

[input-factors]
0
1

[mapping]
0 T 0
1 T 1

[distortion-limit]
6

[feature]
UnknownWordPenalty
WordPenalty
PhrasePenalty
Distortion
PhraseDictionaryMemory name=TranslationModel0 num-features=4 path={words} input-factor=0 output-factor=0
PhraseDictionaryMemory name=TranslationModel1 num-features=4 path={stems} input-factor=1 output-factor=0
# KENLM name=LM0 factor=0 order=4 path=

[weight]
UnknownWordPenalty0= 1
WordPenalty0= -1
PhrasePenalty0= 0.2
Distortion0= 0.3
TranslationModel0= 0.2 0.2 0.2 0.2
TranslationModel1= 0.2 0.2 0.2 0.2
# LM0= 0.5
"""


def factored(words: Sequence[str], stems: Sequence[str]) -> str:
    """A sentence as that configuration reads it."""
    return " ".join(f"{escape(word)}|{escape(stem)}" for word, stem in zip(words, stems, strict=True))


def moses_configuration(word_table: PathLike, stem_table: PathLike) -> str:
    """A moses.ini with two decoding paths: from the source word, and from the source stem, to target words."""
    return _TEMPLATE.format(words=word_table, stems=stem_table)
