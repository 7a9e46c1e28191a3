"""Grammars as rule masks, and the five that are built in."""

import re
from graphlib import CycleError, TopologicalSorter
from typing import Literal

import numpy as np
from jaxtyping import Bool

from itgtorch.errors import InputError

TERMINALS = ("e/f", "e/ε", "ε/f")
_SYMBOL = r"[^\s\[\]<>|]+"
_BINARY = {
    "straight": re.compile(rf"\[\s*({_SYMBOL})\s+({_SYMBOL})\s*\]"),
    "inverted": re.compile(rf"<\s*({_SYMBOL})\s+({_SYMBOL})\s*>"),
}
_SPELLINGS = {"\ufeff": "", "->": "→", "⟨": "<", "⟩": ">", "e/eps": "e/ε", "eps/f": "ε/f"}


class Grammar:
    """An ITG, written as in a paper: one parent a line, the first of them the start symbol.

    `[L R]` is straight, `<L R>` is inverted, and a lone symbol is a unary rule. The terminals are `e/f` (a link or a
    block), `e/ε` (an unaligned source word) and `ε/f`. `sentinels` adds an artificial linked pair of words at the
    "end" of the sentences, or at "both" ends, for nulls to attach to.

    >>> monotone = Grammar('''
    ...     S → C | [S C]
    ...     C → e/f | e/ε | ε/f
    ... ''')
    >>> monotone.symbols, int(monotone.straight.sum()), int(monotone.inverted.sum())
    (('e/f', 'e/ε', 'ε/f', 'S', 'C'), 1, 0)
    """

    symbols: tuple[str, ...]
    straight: Bool[np.ndarray, "parent left right"]
    inverted: Bool[np.ndarray, "parent left right"]
    unary: Bool[np.ndarray, "parent child"]

    def __init__(self, rules: str, *, sentinels: Literal["none", "end", "both"] = "none") -> None:
        if sentinels not in ("none", "end", "both"):
            raise InputError(f"sentinels must be 'none', 'end' or 'both', not {sentinels!r}")
        self.sentinels = sentinels
        parsed = _parse(rules)
        self.symbols = tuple(dict.fromkeys([*TERMINALS, *(parent for _, _, parent, _ in parsed)]))
        size = len(self.symbols)
        self.straight = np.zeros((size, size, size), bool)
        self.inverted = np.zeros((size, size, size), bool)
        self.unary = np.zeros((size, size), bool)
        for line, kind, parent, children in parsed:
            for child in children:
                if child not in self.symbols:
                    raise InputError(f"grammar, line {line}: {child} is neither a terminal nor the parent of a rule")
            getattr(self, kind)[tuple(self.symbols.index(symbol) for symbol in (parent, *children))] = True
        masks = (self.straight, self.inverted, self.unary)
        for mask in masks:
            mask.flags.writeable = False
        self._identity = (sentinels, *(mask.tobytes() for mask in masks))
        self._text = f"{sentinels}\n{self}"  # a custom operator can take a grammar only as a string
        try:
            TopologicalSorter({parent: np.flatnonzero(row) for parent, row in enumerate(self.unary)}).prepare()
        except CycleError as error:
            cycle = " → ".join(self.symbols[symbol] for symbol in reversed(error.args[1]))
            raise InputError(f"grammar: the unary rules {cycle} form a cycle, so derivations never end") from None

    @staticmethod
    def named(name: str) -> "Grammar":
        """A built-in grammar: "lgfn", "btg", "lg", "hag" or "liug"."""
        if not isinstance(name, str) or name.lower() not in GRAMMARS:
            raise InputError(f"unknown grammar {name!r}: give a Grammar or one of {', '.join(GRAMMARS)}")
        return GRAMMARS[name.lower()]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grammar) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __str__(self) -> str:
        names, lines = self.symbols, []
        for parent in range(len(TERMINALS), len(names)):
            options = [names[child] for child in np.flatnonzero(self.unary[parent])]
            options += [f"[{names[left]} {names[right]}]" for left, right in np.argwhere(self.straight[parent])]
            options += [f"<{names[left]} {names[right]}>" for left, right in np.argwhere(self.inverted[parent])]
            lines.append(f"{names[parent]} → {' | '.join(options)}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Grammar({str(self)!r}, sentinels={self.sentinels!r})"


def _parse(text: str) -> list[tuple[int, str, str, tuple[str, ...]]]:
    """Each rule as (line number, kind, parent, children)."""
    for spelling, standard in _SPELLINGS.items():
        text = text.replace(spelling, standard)
    rules: list[tuple[int, str, str, tuple[str, ...]]] = []
    for number, line in enumerate(text.splitlines(), 1):
        line = line.partition("#")[0].strip()
        if not line:
            continue
        parent, *sides = (side.strip() for side in line.split("→"))
        if len(sides) != 1 or not re.fullmatch(_SYMBOL, parent) or parent in TERMINALS:
            raise InputError(f"grammar, line {number}: expected one nonterminal, then →, then its rules: {line!r}")
        for option in (option.strip() for option in sides[0].split("|")):
            for kind, pattern in (*_BINARY.items(), ("unary", re.compile(f"({_SYMBOL})"))):
                if match := pattern.fullmatch(option):
                    rules.append((number, kind, parent, match.groups()))
                    break
            else:
                raise InputError(f"grammar, line {number}: expected [L R], <L R> or one symbol, not {option!r}")
    if not rules:
        raise InputError("grammar: there are no rules")
    return rules


# Figure 5 of Huang, Vogel and Chen (2011), under a start symbol. Cs is an unaligned source word and Ct a target one.
# The paper calls its source f and this library calls it e, so the figure has their two terminals the other way round.
LGFN = Grammar(
    """
    S   → A | B | C
    A   → [A B] | [B B] | [C B] | [A C] | [B C] | [C C]
    B   → <A A> | <B A> | <C A> | <A C> | <B C> | <C C>
    C   → C01 | [Cs C]
    C01 → C00 | [Ct C01]
    C00 → e/f
    Cs  → e/ε
    Ct  → ε/f
    """,
    sentinels="end",
)

# Figures 1 and 3 of the same paper.
BTG = Grammar("A → [A A] | <A A> | e/f | e/ε | ε/f")

_LEFT_HEAVY = """
    S → A | B | C
    A → [A B] | [B B] | [C B] | [A C] | [B C] | [C C]
    B → <A A> | <B A> | <C A> | <A C> | <B C> | <C C>
"""

LG = Grammar(_LEFT_HEAVY + "C → e/f | e/ε | ε/f")

# Liu, Li and Zhou (2010).
LIUG = Grammar(
    _LEFT_HEAVY
    + """
    C   → Cw | Cfw | Cew | [Cem Cfw]
    Cw  → e/f
    Cew → [Cem Cw]
    Cfw → [Cfm Cw]
    Cem → Ce | [Cem Ce]
    Cfm → Cf | [Cfm Cf]
    Ce  → e/ε
    Cf  → ε/f
    """,
    sentinels="end",
)

# Haghighi, Blitzer, DeNero and Klein (2009), in the form that gives the ambiguity of Huang et al.'s Table 1: the last
# child of a run takes nulls too. With I00 and N00 as the last children, each alignment has one derivation.
HAG = Grammar(
    """
    N00 → [I11 N'] | e/f
    N'  → [I11 N'] | I11
    N10 → [N10 e/ε] | N00
    N11 → [ε/f N11] | N10
    I00 → <N11 I'> | e/f
    I'  → <N11 I'> | N11
    I10 → <I10 e/ε> | I00
    I11 → <ε/f I11> | I10
    """,
    sentinels="both",
)

GRAMMARS = {"lgfn": LGFN, "btg": BTG, "lg": LG, "hag": HAG, "liug": LIUG}
