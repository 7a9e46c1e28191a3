"""Sharing work among the processes that `torchrun` starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as distributed


@dataclass(frozen=True)
class Shards:
    """This process's place among those that share a job. The default is a process on its own."""

    rank: int = 0
    size: int = 1

    def span(self, total: int) -> tuple[int, int]:
        """This process's part of `range(total)`."""
        return total * self.rank // self.size, total * (self.rank + 1) // self.size

    def sum(self, integers: np.ndarray) -> np.ndarray:
        """Add up every process's array, in place. Integers make the result independent of the number of processes."""
        if self.size > 1:
            distributed.all_reduce(torch.from_numpy(integers))
        return integers

    def gather(self, item: Any) -> list[Any]:
        """Every process's item, in order of rank."""
        items = [item] * self.size
        if self.size > 1:
            distributed.all_gather_object(items, item)
        return items


ALONE = Shards()


@contextmanager
def torchrun_shards() -> Iterator[Shards]:
    """Join the other processes, if there are any. Counts and text live on the host, so Gloo serves GPUs too."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "TORCHELASTIC_RUN_ID" not in os.environ:
        yield ALONE
        return
    distributed.init_process_group("gloo", timeout=timedelta(hours=2))
    try:
        yield Shards(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
