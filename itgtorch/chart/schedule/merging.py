"""Finding the operands that derive the same things, and numbering them by what they derive."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

Key = TypeVar("Key", bound=Hashable)
Branch = tuple[Key, Key, Any]  # a join's left operand, its right operand, and whatever else tells it from others


def reachable(starts: Iterable[Key], children: Callable[[Key], Iterable[Key]]) -> list[Key]:
    """`starts`, and all that lies below them."""
    found = list(dict.fromkeys(starts))
    for key in found:
        found += [child for child in dict.fromkeys(children(key)) if child not in found]
    return found


def merged_numbers(labels: dict[Key, Any], branches: dict[Key, Sequence[Branch]]) -> dict[Key, int]:
    """A number for each operand, the same for two whose labels are equal and whose joins are, all the way down.

    The numbers follow the order of the labels and then of the joins, so they owe nothing to the keys.
    """
    numbers = _ranks(labels)
    while True:
        signatures = {
            key: (numbers[key], tuple(sorted((numbers[left], numbers[right], kind) for left, right, kind in own)))
            for key, own in branches.items()
        }
        if (finer := _ranks(signatures)) == numbers:
            return numbers
        numbers = finer


def _ranks(values: dict[Key, Any]) -> dict[Key, int]:
    ranks = {value: rank for rank, value in enumerate(sorted(set(values.values())))}
    return {key: ranks[value] for key, value in values.items()}
