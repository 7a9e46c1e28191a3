"""The user's own modules, which hold features and networks."""

import os
import sys
from collections.abc import Iterable
from importlib import import_module

from itgtorch.errors import InputError


def search_working_folder() -> None:
    """As `python train.py` would. It comes last, so that a stray file there hides no library."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_modules(names: Iterable[str]) -> None:
    for name in names:
        search_working_folder()
        try:
            import_module(name)
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"cannot import {name}: {error}") from None
