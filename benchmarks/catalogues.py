"""`project` on a folder of real gettext catalogues: does it leave correct translations alone, and is its result valid?

Each .po file is projected twice. As published, a message should change only if it lacks a tag or a placeholder, and
every one that changes is printed. Then the tags and placeholders are taken out of every third message that has any, and
only those messages should change. `msgfmt -c`, which must be installed, checks the results.

The exit status is 1 if a message that lacks nothing has changed, or if `msgfmt` refuses a result.
"""

import argparse
import io
import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stderr
from pathlib import Path

from benchmarks.common import print_table
from itgtorch.cli.main import main as itgtorch

# These read the file's bytes with no help from the code that is being checked.
ENTRY_END = re.compile(rb"(?<=\n)(?=\r?\n)")
MARKUP = re.compile(
    rb"</?(?:a|b|i|u|p|em|strong|code|span|big|small|tt)\b[^<>\n]*>|\{\w*\}"
    rb"|%%|(?<!\d)%(?:\(\w+\)|\d+\$)?[-+0#]*\d*(?:\.[\d*]+)?(?:l{0,2}|z)[sdiu](?![A-Za-z])"
)


def _sides(entry: bytes) -> tuple[bytes, bytes]:
    """The text of an entry's msgid and of its translations, each with its lines joined."""
    text = re.sub(rb'"\r?\n"', b"", re.sub(rb"(?m)^#.*\n", b"", entry))
    source, _, target = text.partition(b"msgid ")[2].partition(b"\nmsgstr")
    return source, target


def _lacks_markup(entry: bytes) -> bool:
    source, target = _sides(entry)
    return b"msgid_plural" not in source and len(MARKUP.findall(target)) < len(MARKUP.findall(source))


def _without_markup(entry: bytes) -> bytes:
    head, keyword, _ = entry.partition(b"\nmsgstr")
    bare = MARKUP.sub(lambda match: b"%%" * (match[0] == b"%%"), target := _sides(entry)[1])
    has_words = bool(re.search(rb"\w\w|[\x80-\xff]", bare)) and b"fuzzy" not in head
    return head + keyword + bare if bare != target and has_words and _lacks_markup(head + keyword + bare) else entry


def _is_accepted(path: Path) -> bool:
    result = subprocess.run(["msgfmt", "-c", "-o", os.devnull, path], capture_output=True, text=True)
    if result.returncode:
        print(result.stderr, end="")
    return result.returncode == 0


def _projected(entries: Sequence[bytes], folder: Path) -> list[bytes]:
    (folder / "in.po").write_bytes(b"".join(entries))
    with redirect_stderr(io.StringIO()) as messages:
        if itgtorch(["project", str(folder / "in.po"), "-o", str(folder / "out.po")]):
            raise SystemExit(messages.getvalue())
    return ENTRY_END.split((folder / "out.po").read_bytes())


def counts(path: Path, folder: Path) -> list[int]:
    published = ENTRY_END.split(path.read_bytes())
    chosen = set([k for k, entry in enumerate(published) if _without_markup(entry) != entry][::3])
    stripped = [_without_markup(entry) if k in chosen else entry for k, entry in enumerate(published)]
    is_valid, changes, wrong, refused = _is_accepted(path), [], 0, 0
    for entries in (published, stripped):
        results = _projected(entries, folder)
        changed = [(old, new) for old, new in zip(entries, results, strict=True) if old != new]
        for old, new in changed:
            if entries is published or not _lacks_markup(old):
                print(f"{path.name}: {b' '.join(_sides(new)).decode(errors='replace')!r}")
        changes.append(len(changed))
        wrong += sum(not _lacks_markup(old) for old, _ in changed)
        # A stripped message that is left alone is as invalid as it was made, so the published one takes its place.
        checked = (first if new == old else new for first, old, new in zip(published, entries, results, strict=True))
        (folder / "checked.po").write_bytes(b"".join(checked))
        refused += is_valid and not _is_accepted(folder / "checked.po")
    restored = sum(not _lacks_markup(results[k]) for k in chosen)
    return [len(published), is_valid, changes[0], len(chosen), restored, wrong, refused]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="it is searched for .po files")
    paths = sorted(parser.parse_args().folder.rglob("*.po")) or parser.error("the folder holds no .po file")
    with tempfile.TemporaryDirectory() as folder:
        rows = [[path.name, *map(int, counts(path, Path(folder)))] for path in paths]
    totals = [sum(column) for column in list(zip(*rows, strict=True))[1:]]
    header = ["", "entries", "valid", "changed", "stripped", "restored", "changed though whole", "refused by msgfmt"]
    print_table(header, [*rows, [f"all {len(rows)}", *totals]])
    raise SystemExit(int(any(totals[-2:])))


if __name__ == "__main__":
    main()
