"""Teaching an encoder's adapter to make linked words alike, for the shipped weights of mBERT and LaBSE."""

import random
from collections.abc import Iterator
from itertools import islice

import torch
from torch.nn.functional import normalize

from benchmarks.distant import Example
from itgtorch.aligner.encoder import Encoder
from itgtorch.training.losses import GoldLinks

LEARNING_RATE = 1.5e-3
SHARPNESS = 20
FLOOR = 0.02  # added to a word's chance of picking a linked one, so that a loose link does not steer the weights
ROW = 128  # subwords


class PackedEncoder(Encoder):
    """A BERT that gives only its last states, in one pass over rows that each hold several sentences.

    That needs little padding and few shapes, and oneDNN compiles its bfloat16 products anew for every shape.
    """

    def _run(self, inputs: list[list[int]]) -> list[torch.Tensor]:
        marked = [torch.tensor([*self._before, *ids, *self._after]) for ids in inputs]
        width, used = max(ROW, *map(len, marked)), [0] * len(marked)
        ids, positions, owners = torch.zeros(3, len(marked), width, dtype=torch.long)
        for number in sorted(range(len(marked)), key=lambda number: -len(marked[number])):
            size = len(marked[number])
            row = next(row for row, taken in enumerate(used) if taken + size <= width)
            place, used[row] = (row, slice(used[row], used[row] + size)), used[row] + size
            ids[place], positions[place], owners[place] = marked[number], torch.arange(size), number + 1
        ids, positions, owners = (each[: sum(map(bool, used))] for each in (ids, positions, owners))
        mask = torch.where(owners[:, None, :, None] == owners[:, None, None], 0.0, -torch.inf)
        states = self.network(input_ids=ids, position_ids=positions, attention_mask=mask).last_hidden_state
        in_order = states.flatten(0, 1)[owners.flatten().argsort(stable=True), None].float()
        _padding, *sentences = in_order.split(owners.flatten().bincount().tolist())
        return [each[len(self._before) : len(each) - len(self._after)] for each in sentences]


def _batches(examples: list[Example], size: int, rng: random.Random) -> Iterator[list[Example]]:
    while True:
        ordered = sorted(rng.sample(examples, len(examples)), key=lambda each: sum(map(len, each.meant)) // 4)
        groups = [ordered[start : start + size] for start in range(0, len(ordered), size)]
        yield from rng.sample(groups, len(groups))


def _loss(encoder: Encoder, group: list[Example], bfloat16: bool) -> torch.Tensor:
    """Each linked word should pick one of its partners among the other side's words, by their last states."""
    with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
        source, target = encoder(*zip(*(each.meant for each in group), strict=True))
    mask = source.owners.any(-1)[:, :, None] & target.owners.any(-1)[:, None]
    cosine = normalize(source.words[-1], dim=-1) @ normalize(target.words[-1], dim=-1).mT
    scores, sure = SHARPNESS * cosine.masked_fill(~mask, -9), GoldLinks.of([each.gold for each in group], mask).sure
    return -sum(((scores.softmax(dim) * sure).sum(dim) + FLOOR).log()[sure.any(dim)].sum() for dim in (1, 2))


def train_adapter(
    name: str, rank: int, examples: list[Example], steps: int, batch_size: int, bfloat16: bool
) -> dict[str, torch.Tensor]:
    """With `bfloat16` the encoder's products are rounded, which is faster on a CPU that has AMX."""
    encoder = PackedEncoder(name, adapter=rank)
    encoder.network.set_attn_implementation("eager")  # the fused one compiles again in every backward pass
    for layer in encoder.network.modules():
        if bfloat16 and isinstance(layer, torch.nn.Linear):  # autocast would convert a frozen weight at every use
            layer.bfloat16()
    optimizer = torch.optim.AdamW(encoder.adapter.requires_grad_().parameters(), LEARNING_RATE, foreach=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 15, 1 - step / steps))
    for group in islice(_batches(examples, batch_size, random.Random(0)), steps):
        optimizer.zero_grad()
        _loss(encoder, group, bfloat16).backward()
        optimizer.step()
        schedule.step()
    return encoder.adapter.state_dict()
