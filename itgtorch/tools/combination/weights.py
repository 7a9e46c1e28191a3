"""The tunable parameters of a combination, and their file."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

from itgtorch.corpus.output import open_output
from itgtorch.corpus.streams import PathLike, display_name
from itgtorch.corpus.text import read_lines
from itgtorch.errors import InputError

FORMAT, VERSION = "itgtorch-combination-weights", 1


@dataclass(frozen=True)
class Weights:
    """A vote for each system, and what a path's log-probability loses for each word and for each NULL arc.

    `names` are the systems' names, where they are known.
    """

    systems: Sequence[float]
    word_penalty: float = 0.0
    null_penalty: float = 0.0
    names: Sequence[str] = ()

    def __post_init__(self) -> None:
        for value in (*self.systems, self.word_penalty, self.null_penalty):
            if isinstance(value, bool | str) or not math.isfinite(value):
                raise InputError(f"a weight or penalty must be a finite number, not {value!r}")
        if min(self.systems, default=0) < 0 or not any(self.systems):
            raise InputError("system weights must be 0 or more, and not all 0")
        if self.names and len(self.names) != len(self.systems):
            raise InputError(f"there are {len(self.systems)} system weights but {len(self.names)} names")
        object.__setattr__(self, "systems", tuple(map(float, self.systems)))
        object.__setattr__(self, "names", tuple(map(str, self.names)))

    def save(self, path: PathLike) -> None:
        with open_output(path) as output:
            print(json.dumps({"format": FORMAT, "version": VERSION, **vars(self)}, indent=2), file=output)

    @classmethod
    def load(cls, path: PathLike, encoding: str | None = None) -> "Weights":
        name = display_name(path)
        try:
            stored = json.loads("\n".join(read_lines(path, encoding)))
        except json.JSONDecodeError as error:
            raise InputError(f"{name}, line {error.lineno}: not JSON: {error.msg}") from error
        if not isinstance(stored, dict) or stored.pop("format", None) != FORMAT:
            raise InputError(f"{name}: not a file of combination weights, as --save-weights writes")
        if (version := stored.pop("version", None)) != VERSION:
            raise InputError(
                f"{name}: these weights have version {version!r}, and this itgtorch reads version {VERSION}"
            )
        try:
            return cls(**stored)
        except (InputError, TypeError) as error:
            raise InputError(f"{name}: damaged weights: {error}") from error
