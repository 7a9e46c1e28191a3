"""Every name, argument and flag of a release is still there."""

import argparse
import inspect
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

from itgtorch.cli.main import COMMANDS

LINES = [line.split() for line in Path(__file__).with_name("released.txt").read_text("utf-8").splitlines()[1:]]


def test_released_names_keep_their_arguments():
    for name, *arguments in LINES:
        if name not in COMMANDS:
            found = resolve_name(name)
            assert not arguments or set(arguments) <= inspect.signature(found).parameters.keys(), name


def test_released_commands_keep_their_flags():
    for name, *flags in LINES:
        if ":" not in name:
            parser = argparse.ArgumentParser()
            import_module(f"itgtorch.cli.{name}").add_arguments(parser)
            assert set(flags) <= parser._option_string_actions.keys(), name
