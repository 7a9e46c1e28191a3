"""Compile every kernel now, for an image or a cluster job, so that no later run stops for the compiler.

A cache holds the kernels for one version of itgtorch and one kind of CPU or GPU, so run this on the machine that will
use them. NUMBA_CACHE_DIR and TRITON_CACHE_DIR choose the folders.

example:
  itgtorch compile --device cuda
"""

import argparse
import logging
import time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", metavar="D", default="cpu", help="compile for it as well as for the CPU")


def run(args: argparse.Namespace) -> None:
    from itgtorch.compiling import warm_up

    start = time.monotonic()
    warm_up(args.device)
    logging.getLogger("itgtorch").info("the kernels are ready, after %.0f s", time.monotonic() - start)
