"""`itgtorch fit`: the Lightning CLI's `fit`, from an installed package."""

from itgtorch.cli.plugins import search_working_folder


def run(arguments: list[str]) -> None:
    run_lightning(["fit", *arguments])


def run_lightning(arguments: list[str]) -> None:
    from itgtorch.training.cli import AlignerCLI

    search_working_folder()
    AlignerCLI(arguments)
