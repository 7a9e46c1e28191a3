"""What the name of a column or of a key says about it."""

import re

_KIND = r"(?:texts?|sentences?|sents?|tokens|toks|words|segments?|seg|lines?|strings?|phrase|raw)"
_ROLES = {
    "source": rf"(source|src)_?{_KIND}?|{_KIND}_(source|src)|original(_{_KIND})?|input|(sentence|text|lang)_?[1a]",
    "target": rf"(target|tgt|trg)_?{_KIND}?|{_KIND}_(target|tgt|trg)|translat(ion|ed)(_{_KIND})?|output|reference"
    r"|(sentence|text|lang)_?[2b]",
    "links": r"(word_?|gold_?|sure_?)?(links?|align(s|ments?)?)|gold|sure",
}
# Codes that are also common words, such as "to" and "is", count only beside English: see `languages_among`.
_LANGUAGES = frozenset(
    """
    ar bg cs da de el en es et fa fi fr he hi hu id it ja ko lt lv nl no pl pt ro ru sk sl sv th tr ug uk vi zh
    bn gu hr kk km kn ml mn mr ms nb sq sr sw tl ur uz
    ara ces deu ell eng fra fre ger heb hin ita jpn kor nld pol por rus spa swe tur ukr vie zho cmn
    arabic bengali bulgarian catalan chinese croatian czech danish dutch english estonian finnish french german greek
    hebrew hindi hungarian icelandic indonesian irish italian japanese korean latvian lithuanian malay norwegian persian
    polish portuguese romanian russian serbian slovak slovenian spanish swahili swedish tamil telugu thai turkish
    ukrainian urdu vietnamese welsh
    deutsch englisch französisch français anglais allemand español inglés italiano inglese português nederlands
    русский 中文 英文 日本語 英語 한국어
    """.split()
)
_ENGLISH = ("en", "eng", "english")


def is_language_code(name: str) -> bool:
    return len(name) == 2 and name.isascii() and name in _LANGUAGES


def plain(name: str) -> str:
    """In lower case, with an underscore between its words."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", name).lower()).strip("_")


def role_of(name: str) -> str | None:
    """ "source", "target", "links" or None. A language may follow, as in "Source (en)"."""
    words = plain(name).split("_")
    forms = ["_".join(words)] + ["_".join(words[:-1])] * (
        words[-1] in _LANGUAGES - {"id", "no"} and words[0] != "translation"
    )
    return next((role for role, pattern in _ROLES.items() for form in forms if re.fullmatch(pattern, form)), None)


def family_of(name: str) -> str:
    """The same for two names that belong together, such as "src_words" and "tgt_words"."""
    return re.sub("source|target", "long", re.sub("src|tgt|trg", "short", plain(name)))


def languages_among(names: list[str]) -> list[int]:
    """The places of the names that are languages: "de", "pt-BR", "German", "text_de", "eng_Latn"."""
    bare = [re.sub(rf"^({_KIND}|translation)_|_{_KIND}$", "", plain(name)) for name in names]
    codes = [name.partition("_")[0] if re.fullmatch(r"[a-z]{2,3}_[a-z]{2,4}", name) else name for name in bare]
    known = [code for code in codes if code in _LANGUAGES - {"id", "no"}]
    # Once two languages are known, three letters are likelier a word, such as "key", than a third language.
    guessed = (
        "(?!)" if not set(codes) & set(_ENGLISH) else "[a-z]{2}" if len(known) > 1 else "(?!key|url|ref)[a-z]{2,3}"
    )
    return [
        place
        for place, (name, code) in enumerate(zip(bare, codes, strict=True))
        if (code in _LANGUAGES or re.fullmatch(guessed, code)) and not name.endswith("_id")
    ]
