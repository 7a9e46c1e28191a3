"""Building a user's class from its entry in a config or a stored model."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from itgtorch.errors import InputError

Entry = str | dict[str, Any]  # "module.Class", or Lightning's {"class_path": "module.Class", "init_args": {...}}


def path_of(entry: Entry) -> str:
    if isinstance(entry, str):
        return entry
    keys = set(entry) if isinstance(entry, Mapping) else set()
    if not {"class_path"} <= keys <= {"class_path", "init_args"} or not isinstance(entry["class_path"], str):
        raise InputError(f"{entry!r} is neither a name nor a mapping with class_path and, optionally, init_args")
    return entry["class_path"]


def arguments_of(entry: Entry) -> dict[str, Any]:
    return {} if isinstance(entry, str) else dict(entry.get("init_args") or {})


def imported(entry: Entry, base: type | None = None, names: str = "") -> Any:
    """What the entry names. `names` lists what may stand there besides."""
    module, _, name = (path := path_of(entry)).rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        known = f"one of {names}, or " if names else ""
        raise InputError(f"{path!r} is not {known}a module.Class that can be imported: {error}") from None
    if base is not None and not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{path} is not a subclass of {base.__name__}")
    return found


def built(kind: Any, entry: Entry, *first: Any) -> Any:
    """`kind(*first, **init_args)`. A class that has no place for the `first` arguments is built without them."""
    arguments, cause = arguments_of(entry), None
    for leading in (first, ()):
        try:
            bound = inspect.signature(kind).bind(*leading, **arguments)
        except TypeError as error:
            cause = cause or error
            continue
        # A parameter with a default of its own, such as `width=3`, is no place for them.
        takers = [bound.signature.parameters[name] for name in list(bound.arguments)[: len(leading)]]
        if len(first) != 1 or all(each.default is each.empty or each.name == "settings" for each in takers):
            return kind(*leading, **arguments)
    raise InputError(f"{path_of(entry)} cannot be built with the init_args {arguments}: {cause}")
