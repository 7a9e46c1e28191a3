"""Infix to postfix, with the order learned from the output tokens alone (Wang, Lapata and Titov, 2021).

`Reordering` gives the expected permutation, and each input token is translated on its own. Spans are scored by

lstm      a bidirectional LSTM, as in the paper
counters  the tokens at a span's ends, and how far some learned counters move and dip within it. It was designed with
          `deeper` in view, so its figure there shows what the chart allows, and not how a model generalises.

The figure is the share of expressions that come out exactly. `deeper` nests further than any training expression.
"""

import lzma
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence

from benchmarks.common import argument_parser, print_table
from itgtorch import Reordering

SYMBOLS = " 0123456789+-*/()"  # the first is the padding
BATCH, WIDTH = 16, 32


class LstmSpans(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(SYMBOLS), WIDTH)
        self.reader = nn.LSTM(WIDTH, WIDTH, batch_first=True, bidirectional=True)
        self.spans = nn.Linear(2 * WIDTH, WIDTH)

    def forward(self, tokens: Tensor) -> Tensor:
        packed = pack_padded_sequence(self.embedding(tokens), (tokens > 0).sum(1), True, enforce_sorted=False)
        ahead, back = pad_packed_sequence(self.reader(packed)[0], batch_first=True)[0].chunk(2, -1)
        fences = torch.cat([nn.functional.pad(ahead, (0, 0, 1, 0)), nn.functional.pad(back, (0, 0, 0, 1))], -1)
        fences = fences @ self.spans.weight.T
        return fences[:, None] - fences[:, :, None] + self.spans.bias


class CounterSpans(nn.Module):
    def __init__(self, counters: int = 8) -> None:
        super().__init__()
        self.embedding = nn.Sequential(nn.Embedding(len(SYMBOLS), WIDTH), nn.Dropout(0.3))
        self.steps = nn.Embedding(len(SYMBOLS), counters)
        nn.init.normal_(self.steps.weight, std=0.3)
        self.ends, self.contents = nn.Conv1d(WIDTH, 2 * WIDTH, 2, padding=1), nn.Linear(3 * counters, WIDTH, bias=False)

    def forward(self, tokens: Tensor) -> Tensor:
        start, end = self.ends((self.embedding(tokens) * (tokens > 0)[..., None]).mT).mT.chunk(2, -1)
        counts = nn.functional.pad(self.steps(tokens), (0, 0, 1, 0)).cumsum(1)
        change = (counts[:, None] - counts[:, :, None]) * torch.ones(counts.shape[1], counts.shape[1]).triu()[..., None]
        lowest = change.cummin(2).values
        contents = self.contents(torch.cat([change.abs(), lowest, change - lowest], -1).tanh())
        return start[:, :, None] + end[:, None] + contents


SCORERS = {"lstm": LstmSpans, "counters": CounterSpans}


class Transducer(nn.Module):
    """`spans` gives a vector for each span, as [batch, start, end, WIDTH]."""

    def __init__(self, spans: nn.Module) -> None:
        super().__init__()
        self.spans, self.translation = spans, nn.Embedding(len(SYMBOLS), len(SYMBOLS))
        nn.init.zeros_(self.translation.weight)
        self.scores = nn.Linear(WIDTH, 6)  # for each orientation: as the parent, the left child and the right one

    def order(self, tokens: Tensor) -> Reordering:
        spans = self.scores(self.spans(tokens).relu())
        parent, left, right = spans.movedim(-1, 0).unflatten(0, (3, 2))
        return Reordering(*(parent[:, :, :, None] + left[..., None] + right[:, :, None]), (tokens > 0).sum(1))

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


def train(scorer: str, examples: list[list[Tensor]], steps: int, seed: int) -> Transducer:
    torch.manual_seed(seed)
    model = Transducer(SCORERS[scorer]())
    order = [weight for name, weight in model.named_parameters() if not name.startswith("translation")]
    optimizer = torch.optim.Adam([{"params": order}, {"params": model.translation.parameters(), "lr": 0.2}], 1e-2)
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
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--splits", nargs="+", default=["test", "deeper"])
    parser.add_argument("--scorers", nargs="+", choices=SCORERS, default=list(SCORERS))
    parser.add_argument("--examples", type=int, help="score only the first so many of each split")
    args = parser.parse_args()
    training, *splits = (read(args.data / "arithmetic" / f"{name}.tsv.xz") for name in ("train", *args.splits))

    def rows() -> Iterator[list[object]]:
        for scorer in args.scorers:
            models = [train(scorer, training, args.steps, seed) for seed in range(args.seeds)]
            for name, split in zip(args.splits, splits, strict=True):
                scores = [exact_match(model, split[: args.examples]) for model in models]
                yield [scorer, name, *scores, mean(scores), median(scores)]

    print_table(["", "", *(f"seed {seed}" for seed in range(args.seeds)), "mean", "median"], rows())


if __name__ == "__main__":
    main()
