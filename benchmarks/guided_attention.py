"""Gold links as a guide for a Transformer's attention: `likelihood` on `ITG.from_attention`, against cross-entropy.

A small Transformer takes 40 steps from random weights on 16 pairs. The table counts the target words whose strongest
weight is then on a gold link.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from benchmarks import datasets
from benchmarks.common import argument_parser, print_table
from itgtorch import ITG
from itgtorch.corpus.alignment import Alignment
from itgtorch.losses import likelihood

Loss = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # of logits, gold, and the two masks


class Transformer(nn.Module):
    """An encoder layer, a causal decoder layer, and one head of cross-attention."""

    def __init__(self, vocabulary: int, width: int = 64) -> None:
        super().__init__()
        self.words, self.positions = nn.Embedding(vocabulary, width), nn.Embedding(256, width)
        self.encoder, self.decoder = (nn.TransformerEncoderLayer(width, 4, 128, 0, batch_first=True) for _ in range(2))
        self.key, self.query = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, source: Tensor, target: Tensor) -> Tensor:
        """Logits [batch, source, target]. Word 0 is the padding."""
        x, y = (self.words(side) + self.positions.weight[: side.shape[1]] for side in (source, target))
        keys = self.key(self.encoder(x, src_key_padding_mask=source == 0))
        queries = self.query(self.decoder(y, nn.Transformer.generate_square_subsequent_mask(y.shape[1])))
        return keys @ queries.mT / keys.shape[-1] ** 0.5


def cross_entropy(logits: Tensor, gold: Tensor, source_mask: Tensor, target_mask: Tensor) -> Tensor:
    """Against an even spread over each target word's gold links (Garg et al., 2019)."""
    log_probs = logits.masked_fill(~source_mask[..., None], -1e9).log_softmax(1)
    return -(log_probs * gold / gold.sum(1, keepdim=True).clamp(min=1)).sum((1, 2))


def itg_likelihood(logits: Tensor, gold: Tensor, source_mask: Tensor, target_mask: Tensor) -> Tensor:
    return likelihood(ITG.from_attention(logits, source_mask, target_mask), gold)


def strongest_on_gold(alignments: list[Alignment], loss: Loss, rate: float, steps: int = 40) -> int:
    numbers: dict[str, int] = {}
    source, target = (
        pad_sequence([torch.tensor([numbers.setdefault(word, len(numbers) + 1) for word in own]) for own in side], True)
        for side in zip(*(each.pair for each in alignments), strict=True)
    )
    gold = torch.zeros(*source.shape, target.shape[1], dtype=torch.bool)
    for row, alignment in enumerate(alignments):
        for i, j in alignment:
            gold[row, i, j] = True
    torch.manual_seed(0)
    model = Transformer(len(numbers) + 1)
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(source, target), gold, source > 0, target > 0).mean().backward()
        optimizer.step()
    strongest = model(source, target).masked_fill(source[..., None] == 0, -torch.inf).argmax(1, keepdim=True)
    return int(gold.gather(1, strongest).sum())


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--sets", nargs="+", default=["es", "ru", "hu", "enfr", "zhen"])
    parser.add_argument("--split", choices=["tune", "test"], default="test")
    parser.add_argument("--rate", type=float, default=3e-3, help="of Adam (%(default)s)")
    arguments = parser.parse_args()

    def row(name: str) -> list[object]:
        gold = getattr(datasets.load(arguments.data, name), arguments.split)[:16]
        theirs, ours = (strongest_on_gold(gold, loss, arguments.rate) for loss in (cross_entropy, itg_likelihood))
        return [name, sum(len({j for _, j in each}) for each in gold), theirs, ours, 100 * ours / theirs]

    print_table(["Set", "Linked target words", "Cross-entropy", "`likelihood`", "Per cent"], map(row, arguments.sets))


if __name__ == "__main__":
    main()
