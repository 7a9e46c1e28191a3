"""Matching the files of two folders, and reading their languages from their names."""

import logging
import os
import re
from pathlib import Path

from itgtorch.corpus.readers.names import is_language_code
from itgtorch.errors import InputError
from itgtorch.tools.documents.readers.detect import ASSETS, suffix_of

_NAME_PARTS = re.compile(r"[._\-/\\]")

log = logging.getLogger("itgtorch")


def language_in_name(path: str, other: str) -> str | None:
    """A code such as "de" that is a part of this path, and not of the other."""
    own, others = (_NAME_PARTS.split(each.lower()) for each in (path, other))
    return next((part for part in reversed(own) if is_language_code(part) and part not in others), None)


def matched_files(source: str, target: str) -> dict[str, tuple[str, str]]:
    """Two files, or those of two folders, by the source's name.

    Names match if they are equal but for parts that all of a folder's names have, as `a.en.txt` and `a.de.txt` are.
    """
    if os.path.isdir(source) != os.path.isdir(target):
        raise InputError(f"give two files or two folders, not one of each: {source}, {target}")
    if not os.path.isdir(source):
        return {os.path.basename(source): (source, target)}
    names = []
    for folder in map(Path, (source, target)):
        found = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
        found = (path for path in found if suffix_of(path.name) not in ASSETS)
        names.append([path.as_posix() for path in found if not any(part.startswith(".") for part in path.parts)])
        if not names[-1]:
            raise InputError(f"{folder} holds no document")
    shared = [set.intersection(*(set(_NAME_PARTS.split(name)) for name in own)) for own in names]
    marks = {part for part in shared[0] ^ shared[1] if not part.isdigit()}
    partners = {}
    stems = [
        {name: tuple(part for part in _NAME_PARTS.split(name) if part not in marks) for name in own} for own in names
    ]
    by_stem = {stem: name for name, stem in stems[1].items()}
    for name, stem in stems[0].items():
        if name in stems[1] or (stem in by_stem and by_stem[stem] not in stems[0]):
            partners[name] = name if name in stems[1] else by_stem.pop(stem)
    left = [os.path.join(source, name) for name in names[0] if name not in partners]
    left += [os.path.join(target, name) for name in sorted(set(names[1]) - set(partners.values()))]
    if not partners:
        raise InputError(f"no file in {source} has a name like that of a file in {target}")
    if left:
        log.warning("%d files have no counterpart of a like name, and are left out: %.300s", len(left), ", ".join(left))
    return {name: (os.path.join(source, name), os.path.join(target, other)) for name, other in partners.items()}
