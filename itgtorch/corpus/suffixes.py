"""What an output's name says about its compression and its format. A file is what its name says, or is not written."""

import os

from itgtorch.corpus.streams import PathLike
from itgtorch.errors import InputError

_COMPRESSIONS = {".gz": "gzip", ".xz": "lzma", ".bz2": "bz2"}
_OTHER_COMPRESSIONS = ".zst .zstd .zip .7z .rar .lz .lz4 .lzma .lzo .z .gzip .bzip2 .tgz .tbz2 .txz".split()
_BINARY = ".parquet .arrow .feather .pdf .doc .docx .xls .xlsx .odt .ods .rtf .png .jpg .svg .npy .npz .pkl".split()
# The formats that a file with each suffix may have. Any other suffix, such as .txt, .links or .de, allows every format.
_FORMATS = {
    ".tsv": ("tsv",),
    ".csv": ("csv",),
    ".json": ("json", "jsonl"),
    ".jsonl": ("jsonl",),
    ".ndjson": ("jsonl",),
    ".tmx": ("tmx",),
    ".tbx": ("tbx",),
    **dict.fromkeys((".xlf", ".xliff", ".sdlxliff", ".mqxliff", ".mxliff"), ("xliff",)),
    ".xml": ("xml", "tmx", "tbx", "xliff"),
    ".po": ("po",),
    ".pot": ("po",),
    ".html": ("html",),
    ".htm": ("html",),
    ".conll": ("conll",),
    ".conllu": ("conll",),
    ".srt": ("srt",),
    ".vtt": ("vtt",),
    ".plf": ("plf",),
    ".tar": ("tar",),
}


def _suffixes(path: PathLike | None) -> tuple[str, str]:
    """The format's suffix and the compression's, either of which may be empty."""
    stem, last = os.path.splitext(os.fspath(path or "").lower())
    return (os.path.splitext(stem)[1], last) if last in _COMPRESSIONS else (last, "")


def named_compression(path: PathLike) -> str | None:
    """The module that compresses a file of this name."""
    return _COMPRESSIONS.get(_suffixes(path)[1])


def named_format(path: PathLike | None) -> str | None:
    """Such as "tmx" for memory.tmx.gz. None if the name says nothing about the format."""
    return next(iter(_FORMATS.get(_suffixes(path)[0], ())), None)


def check_suffix(path: PathLike) -> None:
    """Refuse a name that promises a compression or a binary format that no command writes."""
    suffix = _suffixes(path)[0]
    if suffix in _OTHER_COMPRESSIONS or suffix in _COMPRESSIONS:
        raise InputError(f"{path}: {suffix} files cannot be written; end the name in one of .gz, .xz and .bz2")
    if suffix in _BINARY:
        raise InputError(f"{path}: {suffix} files cannot be written; the output is text, so choose another name")


def choose_format(path: PathLike | None, *formats: str, asked: str | None = None) -> str:
    """Which of `formats` to write to `path`: the one `asked` for, or else the one that the name says, or the first.

    A name that says another format is refused.
    """
    formats, suffix = (asked,) if asked else formats, _suffixes(path)[0]
    fitting = [each for each in _FORMATS.get(suffix, formats) if each in formats]
    if not fitting:
        raise InputError(
            f"{path}: the name ends in {suffix}, but the format of this output is {' or '.join(formats)}; "
            "choose another name"
        )
    return fitting[0]
