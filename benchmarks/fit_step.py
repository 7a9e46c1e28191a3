"""A step of `fit` at its defaults on the stand-in of stand_in.py, for `python -m benchmarks.device waits`."""

import io
import random
from contextlib import ExitStack, redirect_stdout

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy

from benchmarks.fitting import InMemory
from benchmarks.stand_in import Record, recorded, stand_in_device
from itgtorch import Alignment, SentencePair
from itgtorch.training.module import AlignerModule

WHOLE, CUT = (2,), (24, 80)  # lengths in words: the device parses the first whole, and the beam cuts the others


class StandIn(CPUAccelerator):
    def setup_device(self, device: object) -> None:
        pass


class SecondStep(Callback):
    """Records from the start of the second step to that of the third. The first also sets up the optimizer."""

    def __init__(self) -> None:
        self.recording = ExitStack()

    def on_train_batch_start(self, trainer: Trainer, *_: object) -> None:
        if trainer.global_step == 1:
            self.record = self.recording.enter_context(recorded())
        elif trainer.global_step == 2:
            self.recording.close()
            raise StopIteration  # which ends the epoch, before this step's slow launches


def made_up_gold(words: int, pairs: int = 12) -> list[Alignment]:
    """Each target is its source with some neighbours swapped."""
    rng, gold = random.Random(0), []
    vocabulary = ["".join(rng.choices("abcdefghijklmnop", k=6)) for _ in range(2 * words)]
    for _ in range(pairs):
        source, order = rng.sample(vocabulary, words), [j ^ (j // 2 % 3 == 0) for j in range(words)]
        gold.append(Alignment(enumerate(order), pair=SentencePair(source, [source[i] for i in order])))
    return gold


def record_step(words: int) -> Record:
    """With the batch, the loss, backward, the optimizer and the progress bar."""
    step, quiet = SecondStep(), dict.fromkeys(("logger", "enable_checkpointing", "enable_model_summary"), False)
    module, data = AlignerModule(), InMemory(made_up_gold(words), val_fraction=0)
    with stand_in_device() as device, redirect_stdout(io.StringIO()):
        strategy = SingleDeviceStrategy(device, StandIn())
        Trainer(strategy=strategy, max_epochs=1, limit_val_batches=0, callbacks=[step], **quiet).fit(module, data)
    return step.record
