"""Infix to postfix, with the order learned from the output tokens alone (Wang, Lapata and Titov, 2021).

An LSTM scores the spans, `Reordering` gives the expected permutation, and each input token is translated on its own.
The figure is the share of expressions that come out exactly. `deeper` nests further than any training expression.
"""

import lzma
from pathlib import Path
from statistics import median

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from benchmarks.common import argument_parser, print_table
from itgtorch import Reordering

SYMBOLS = " 0123456789+-*/()"  # the first is the padding
BATCH = 32


class Transducer(nn.Module):
    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embedding, self.translation = nn.Embedding(len(SYMBOLS), width), nn.Embedding(len(SYMBOLS), len(SYMBOLS))
        nn.init.zeros_(self.translation.weight)
        self.reader = nn.LSTM(width, width, batch_first=True, bidirectional=True)
        self.spans = nn.Linear(2 * width, 2 * width)
        self.scores = nn.Linear(2 * width, 6)  # for each orientation: as the parent, the left child and the right one

    def order(self, tokens: Tensor) -> Reordering:
        lengths = (tokens > 0).sum(1)
        packed = pack_padded_sequence(self.embedding(tokens), lengths, batch_first=True, enforce_sorted=False)
        ahead, back = pad_packed_sequence(self.reader(packed)[0], batch_first=True)[0].chunk(2, -1)
        fences = torch.cat([nn.functional.pad(ahead, (0, 0, 1, 0)), nn.functional.pad(back, (0, 0, 0, 1))], -1)
        fences = fences @ self.spans.weight.T
        spans = self.scores((fences[:, None] - fences[:, :, None] + self.spans.bias).relu())
        parent, left, right = spans.movedim(-1, 0).unflatten(0, (3, 2))
        return Reordering(*(parent[:, :, :, None] + left[..., None] + right[:, :, None]), lengths)

    def forward(self, tokens: Tensor) -> Tensor:
        """The probability of each symbol at each place of the output."""
        order = self.order(tokens)
        return (order.marginals if self.training else order.argmax).mT @ self.translation(tokens).softmax(-1)


def read(path: Path) -> list[list[Tensor]]:
    lines = lzma.decompress(path.read_bytes()).decode().splitlines()
    return [[torch.tensor([*map(SYMBOLS.index, side)]) for side in line.split("\t")] for line in lines]


def padded(examples: list[list[Tensor]]) -> list[Tensor]:
    return [pad_sequence(list(side), batch_first=True) for side in zip(*examples, strict=True)]


@torch.no_grad()
def exact_match(model: Transducer, examples: list[list[Tensor]]) -> float:
    ordered, right = sorted(examples, key=lambda example: len(example[0])), 0
    for start in range(0, len(ordered), BATCH):
        infix, postfix = padded(ordered[start : start + BATCH])
        right += int((model.eval()(infix).argmax(-1) == postfix).all(1).sum())
    return 100 * right / len(examples)


def train(examples: list[list[Tensor]], steps: int, seed: int) -> Transducer:
    torch.manual_seed(seed)
    model = Transducer()
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(steps):
        infix, postfix = padded([examples[index] for index in torch.randint(len(examples), (BATCH,))])
        loss = -model(infix).gather(2, postfix[..., None])[postfix > 0].clamp(min=1e-9).log().mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    return model


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--splits", nargs="+", default=["test", "deeper"])
    args = parser.parse_args()
    training, *splits = (read(args.data / "arithmetic" / f"{name}.tsv.xz") for name in ("train", *args.splits))
    models = [train(training, args.steps, seed) for seed in range(args.seeds)]
    scores = [[exact_match(model, split) for model in models] for split in splits]
    rows = ([name, *own, median(own)] for name, own in zip(args.splits, scores, strict=True))
    print_table(["", *(f"seed {seed}" for seed in range(args.seeds)), "median"], rows)


if __name__ == "__main__":
    main()
