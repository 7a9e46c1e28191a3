"""Where each kind of work runs when the user names a device, and on how many threads.

The lexicon and the pruning always run on the host. A narrow beam leaves pieces of a few words, which the CPU kernels
parse in less time than a device's launches take. That leaves a device the encoder, the networks that read it, the
user's own networks, and charts that are whole or widely pruned.
"""

from typing import NamedTuple

from itgtorch.aligner.model import Model

WIDEST_BEAM_ON_THE_HOST = 10.0
# Cells in a batch. On a CPU, more would leave the cache, and fewer would spend their time in Python.
CELLS = {"cpu": 1 << 17, "other": 1 << 19}
MOST_BATCHES_ON_A_DEVICE = 4  # each holds its features there


def needs_a_device(model: Model) -> bool:
    """Whether a model has any work that runs better on a device than in the CPU kernels."""
    settings = model.settings
    has_large_networks = model.encoder is not None or settings.network is not None or len(model.feature_modules) > 0
    is_narrow = settings.grammar == "lgfn" and settings.beam is not None and settings.beam <= WIDEST_BEAM_ON_THE_HOST
    return has_large_networks or not (model.backend == "cpu" or (model.backend == "auto" and is_narrow))


class Schedule(NamedTuple):
    """Each worker is a thread that takes one batch at a time through the lexicon, the model and decoding."""

    cells: int  # in a batch
    workers: int
    in_the_model: int  # how many of the workers may be past the lexicon at once
    shares_threads: bool  # whether the workers divide torch's threads among them


def schedule_for(model: Model, threads: int) -> Schedule:
    """On a CPU, small tensor operations share threads badly, but an encoder's large ones share them well.

    On a device, workers often wait. So each may use all the threads for its charts, and the others keep the host busy.
    """
    if model.device.type == "cpu":
        workers = threads if model.encoder is None else 1
        return Schedule(CELLS["cpu"], workers, workers, shares_threads=True)
    if model.device.type == "mps":  # it aborts when two threads use it (pytorch/pytorch#197805)
        return Schedule(CELLS["other"], 1, 1, shares_threads=False)
    return Schedule(CELLS["other"], max(threads, 2), MOST_BATCHES_ON_A_DEVICE, shares_threads=False)
