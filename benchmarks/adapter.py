"""Teaching an encoder's adapter to make linked words alike, for the shipped mBERT weights."""

import random
from collections.abc import Iterator
from itertools import islice

import torch
from torch.nn.functional import normalize

from benchmarks.distant import Example
from itgtorch.aligner.encoder import Encoder
from itgtorch.training.losses import GoldLinks

BATCH_SIZE, LEARNING_RATE = 6, 1.5e-3
SHARPNESS = 20
FLOOR = 0.02  # added to a word's chance of picking a linked one, so that a loose link does not steer the weights


def _batches(examples: list[Example], rng: random.Random) -> Iterator[list[Example]]:
    while True:
        ordered = sorted(rng.sample(examples, len(examples)), key=lambda each: sum(map(len, each.meant)) // 4)
        groups = [ordered[start : start + BATCH_SIZE] for start in range(0, len(ordered), BATCH_SIZE)]
        yield from rng.sample(groups, len(groups))


def _loss(encoder: Encoder, group: list[Example]) -> torch.Tensor:
    """Each linked word should pick one of its partners among the other side's words, by their last states."""
    source, target = encoder(*zip(*(each.meant for each in group), strict=True))
    mask = source.owners.any(-1)[:, :, None] & target.owners.any(-1)[:, None]
    cosine = normalize(source.words[-1], dim=-1) @ normalize(target.words[-1], dim=-1).mT
    scores, sure = SHARPNESS * cosine.masked_fill(~mask, -9), GoldLinks.of([each.gold for each in group], mask).sure
    return -sum(((scores.softmax(dim) * sure).sum(dim) + FLOOR).log()[sure.any(dim)].sum() for dim in (1, 2))


def train_adapter(name: str, rank: int, examples: list[Example], steps: int) -> dict[str, torch.Tensor]:
    encoder = Encoder(name, adapter=rank)
    optimizer = torch.optim.AdamW(encoder.adapter.requires_grad_().parameters(), LEARNING_RATE, foreach=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 15, 1 - step / steps))
    for group in islice(_batches(examples, random.Random(0)), steps):
        optimizer.zero_grad()
        _loss(encoder, group).backward()
        optimizer.step()
        schedule.step()
    return encoder.adapter.state_dict()
