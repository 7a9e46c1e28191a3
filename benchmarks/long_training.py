"""Training under a beam, from random weights, on the Danish-English gold.

    python -m benchmarks.long_training [step] [transformer] [fit]

step         the CPU time of each loss, forward and backward, over that of two charts that are cut apart; a median
transformer  a small Transformer's logits learn pairs of 60 to 100 subwords, and of 40 words with and without a beam
fit          the aligner's first scorer does the same, and is scored on other pairs
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import inf

import torch
from torch import Tensor, nn

from benchmarks.common import argument_parser, print_table
from itgtorch import ITG, Alignment, SentencePair, losses
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.metrics import score_alignments

BEAM, BATCH, WIDTH = 8.0, 4, 64
LONG, FORTY = "60 to 100 subwords", "36 to 44 words"


def in_subwords(gold: list[Alignment]) -> Iterator[Alignment]:
    """By mBERT's tokenizer. Two linked words' subwords are linked in order, and the rest of their box is possible."""
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download("google-bert/bert-base-multilingual-cased", "tokenizer.json"))
    for each in gold:
        sides = [tokenizer.encode(list(words), is_pretokenized=True, add_special_tokens=False) for words in each.pair]
        rows, columns = (
            [range(*side.word_to_tokens(k) or [0]) for k in range(len(words))]
            for side, words in zip(sides, each.pair, strict=True)
        )
        sure = [link for i, j in each for link in zip(rows[i], columns[j], strict=False)]
        possible = [(a, b) for i, j in each.all_links for a in rows[i] for b in columns[j]]
        yield Alignment(sure, possible=possible, pair=SentencePair(*(side.tokens for side in sides)))


def joined(gold: Iterable[Alignment], least: int, most: int) -> Iterator[Alignment]:
    """Runs of adjacent sentences that have from `least` to `most` tokens on each side."""
    source, target, sure, possible = [], [], [], []
    for each in gold:
        sure += [(i + len(source), j + len(target)) for i, j in each]
        possible += [(i + len(source), j + len(target)) for i, j in each.possible]
        source, target = [*source, *each.pair.source], [*target, *each.pair.target]
        if min(len(source), len(target)) >= least:
            if max(len(source), len(target)) <= most:
                yield Alignment(sure, possible=possible, pair=SentencePair(source, target))
            source, target, sure, possible = [], [], [], []


class Batch:
    def __init__(self, gold: list[Alignment], vocabulary: dict[str, int]) -> None:
        self.gold, sides = gold, list(zip(*(each.pair for each in gold), strict=True))
        ids = [[torch.tensor([vocabulary[word] for word in words]) for words in side] for side in sides]
        self.source, self.target = (nn.utils.rnn.pad_sequence(side, batch_first=True) for side in ids)
        self.lengths = [[len(words) for words in side] for side in sides]
        self.sure, self.possible = torch.zeros(2, *self.source.shape, self.target.shape[1], dtype=torch.bool)
        for row, each in enumerate(gold):
            for i, j in each.all_links:
                (self.sure if (i, j) in each else self.possible)[row, i, j] = True

    def itg(self, link: Tensor, beam: float | None) -> ITG:
        return ITG(link, source_lengths=self.lengths[0], target_lengths=self.lengths[1], beam=beam)


class Transformer(nn.Module):
    """One layer reads each side, and the scores are the logits of an attention from one to the other."""

    def __init__(self, words: int) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(words, WIDTH), nn.Embedding(128, WIDTH)
        self.layer = nn.TransformerEncoderLayer(WIDTH, 2, 2 * WIDTH, dropout=0.0, batch_first=True)
        self.query, self.key = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, batch: Batch) -> Tensor:
        source, target = (
            self.layer(self.words(ids) + self.places.weight[: ids.shape[1]], src_key_padding_mask=ids == 0)
            for ids in (batch.source, batch.target)
        )
        return self.query(source) @ self.key(target).mT / WIDTH**0.5


def train(gold: list[Alignment], beam: float | None, epochs: int) -> tuple[Transformer, list[Batch], list[float]]:
    """Also gives the mean loss of each step."""
    words = sorted({word for each in gold for side in each.pair for word in side})
    vocabulary = {word: number for number, word in enumerate(words, 1)}
    batches = [Batch(gold[start : start + BATCH], vocabulary) for start in range(0, len(gold), BATCH)]
    torch.manual_seed(0)
    network, curve = Transformer(len(words) + 1), []
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for batch in batches * epochs:
        loss = losses.likelihood(batch.itg(network(batch), beam), batch.sure, batch.possible).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        curve.append(loss.item())
    return network, batches, curve


@torch.no_grad()
def best_parses_aer(batches: list[Batch], scores: Callable[[Batch], Tensor], beam: float | None) -> float:
    found = [links.nonzero().tolist() for batch in batches for links in batch.itg(scores(batch), beam).argmax]
    return score_alignments([each for batch in batches for each in batch.gold], list(map(Alignment, found))).aer


def bonus(batch: Batch) -> Tensor:
    return torch.where(batch.sure | batch.possible, 32.0 * batch.sure, -inf)


def transformer_rows(sets: dict[str, list[Alignment]], pairs: int, epochs: int) -> Iterator[Sequence[object]]:
    for name, beam in ((LONG, BEAM), (FORTY, BEAM), (FORTY, None)):
        network, batches, curve = train(sets[name][:pairs], beam, epochs)
        aers = [best_parses_aer(batches, scores, beam) for scores in (network, bonus)]
        yield name, beam or "none", curve[0], curve[-1], min(curve), *aers


def step_rows(gold: list[Alignment], epochs: int) -> Iterator[Sequence[object]]:
    """The baselines parse the model's scores and the gold's, each under cuts of its own, which is the least that a
    loss can do."""

    def cut_apart(link: Tensor, batch: Batch) -> Tensor:
        return batch.itg(link, BEAM).log_partition - batch.itg(link + bonus(batch), BEAM).log_partition

    def k_best_apart(link: Tensor, batch: Batch) -> Tensor:
        return batch.itg(link, BEAM).topk(20)[0].amax(0) - batch.itg(link + bonus(batch), BEAM).max

    def step_of(loss: Callable[..., Tensor]) -> Callable[[Tensor, Batch], Tensor]:
        return lambda link, batch: loss(batch.itg(link, BEAM), batch.sure, batch.possible)

    def seconds(step: Callable[[Tensor, Batch], Tensor], link: Tensor, batch: Batch) -> float:
        start = time.process_time()
        step(link, batch).sum().backward()
        return time.process_time() - start

    steps = step_of(losses.likelihood), cut_apart, step_of(losses.hinge), k_best_apart
    for trained in (0, epochs):
        network, batches, _ = train(gold, BEAM, trained)
        work = [(network(batch).detach().requires_grad_(), batch) for batch in batches]
        times = torch.tensor([[seconds(step, *each) for step in steps] for each in work * 10])
        yield trained, *(times[:, ::2] / times[:, 1::2]).quantile(0.5, 0).tolist()


def fit_rows(sets: dict[str, list[Alignment]], pairs: int) -> Iterator[Sequence[object]]:
    """Each model is scored on the chart that it was trained on."""
    from benchmarks.fitting import aer, fit

    options = {"init": None, "refiner": 0, "blocks": False, "decode": "viterbi", "learning_rate": 0.02, "epochs": 4}
    for name, beam in ((LONG, BEAM), (FORTY, BEAM), (FORTY, None)):
        text = [each.pair for each in sets[name][pairs:]]
        aligner = fit("statistical", sets[name][:pairs], text, data={"val_fraction": 0}, beam=beam, **options)
        yield name, beam or "none", aer(aligner, sets[name][pairs:])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["step", "transformer", "fit"])
    parser.add_argument("--pairs", type=int, default=8, help="that the Transformer learns (%(default)s)")
    parser.add_argument("--epochs", type=int, default=40, help="of the Transformer (%(default)s)")
    parser.add_argument("--fit-pairs", type=int, default=60, help="that the aligner learns from (%(default)s)")
    args = parser.parse_args(arguments)
    gold = read_gold(args.data / "free-gold/cdt-da-en.tsv")
    sets = {LONG: list(joined(in_subwords(gold), 60, 100)), FORTY: list(joined(gold, 36, 44))}
    if "step" in args.parts:
        header = "Epochs trained", "`likelihood`", "`hinge`"
        print_table(header, step_rows(sets[LONG][: args.pairs], args.epochs), 2)
    if "transformer" in args.parts:
        header = "Pairs", "Beam", "First loss", "Last loss", "Least loss", "AER", "AER of the gold's best parse"
        print_table(header, transformer_rows(sets, args.pairs, args.epochs), 2)
    if "fit" in args.parts:
        print_table(("Pairs", "Beam in training", "AER on the other pairs"), fit_rows(sets, args.fit_pairs), 2)


if __name__ == "__main__":
    main()
