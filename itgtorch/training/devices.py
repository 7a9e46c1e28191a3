"""The trainer's devices under `torchrun`, which has already decided how many processes there are."""

import os
from typing import Any

import torch
from pytorch_lightning.strategies import DDPStrategy


def torchrun_options(accelerator: object, strategy: object, devices: object) -> dict[str, Any]:
    """Arguments of `Trainer` that make the processes train together, and share the GPUs if those are fewer.

    There are none outside `torchrun`, or for another strategy than plain DDP.
    """
    if "TORCHELASTIC_RUN_ID" not in os.environ or strategy not in ("auto", "ddp"):
        return {}
    processes, everywhere = int(os.environ["LOCAL_WORLD_SIZE"]), int(os.environ["WORLD_SIZE"])
    options = {"devices": processes, "num_nodes": everywhere // processes}
    if accelerator not in ("auto", "gpu", "cuda") or not torch.cuda.device_count():
        return options
    if isinstance(devices, str) and "," in devices:
        devices = [int(number) for number in devices.split(",") if number.strip()]
    gpus = devices if isinstance(devices, list) else list(range(torch.cuda.device_count()))
    if processes <= len(gpus):
        return options | {"devices": gpus[:processes]}
    shared = [torch.device("cuda", gpus[rank % len(gpus)]) for rank in range(processes)]
    # NCCL refuses two processes on one GPU.
    return options | {"devices": gpus, "strategy": DDPStrategy(parallel_devices=shared, process_group_backend="gloo")}
