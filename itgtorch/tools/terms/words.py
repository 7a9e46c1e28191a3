"""The words of raw text as terms are made of them."""

import re
from collections.abc import Sequence
from sys import intern

from itgtorch.corpus.tokenizer import tokenize

# French, Italian and Catalan write an article or a preposition together with the next word, as in "l'utilisateur".
_ELISION = re.compile(r"(?i)\b([cdjlmnst]|qu|un|(?:d[ae]|a|ne|su)ll) ?['’] ?(?=[aeiouyhàâéèêîïôû])")
_MARK = "ʼ"  # an apostrophe that the tokeniser takes for a letter
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff"
_NO_SPACE = re.compile(f"(?<=[{_UNSPACED}]) (?=[{_UNSPACED}])|(?<=') ")


def words_of(sentence: str | Sequence[str]) -> list[str]:
    """A list is taken as it is."""
    if not isinstance(sentence, str):
        return list(map(intern, sentence))
    words, _ = tokenize(_ELISION.sub(rf"\1{_MARK} ", sentence), by_dictionary=True)
    return [intern(word[:-1] + "'" if word.endswith(_MARK) else word) for word in words]


def joined(words: Sequence[str]) -> str:
    """The words as they are written."""
    return _NO_SPACE.sub("", " ".join(words))


def is_unspaced(word: str) -> bool:
    """Whether it is in a script that is written without spaces."""
    return re.match(f"[{_UNSPACED}]", word) is not None
