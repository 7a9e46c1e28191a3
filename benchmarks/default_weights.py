"""Train the shipped weights from nothing, and write them into the package.

1. A teacher with mBERT learns from the free gold, and so does the model for any encoder.
2. The teacher labels `tico`, a text in real distant languages. Those links are model-labelled.
3. The adapter of the mBERT model, and the model with no encoder, learn from the free gold and from those links.
4. The LaBSE model is trained as the mBERT model is, but for longer. The models of steps 1 and 3 label its `tico`.

None sees other links or text. With --work, finished steps are kept in that folder, and a later run goes on from there.
"""

import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import safetensors.torch
from pytorch_lightning import seed_everything
from torch import Tensor

from benchmarks.adapter import train_adapter
from benchmarks.calibration import calibrate
from benchmarks.common import argument_parser
from benchmarks.datasets import free_gold, held_out_free_gold
from benchmarks.distant import Example, Language, function_words
from benchmarks.fitting import run
from benchmarks.tico import label_tico, tico_views
from itgtorch.aligner.aligner import WEIGHTS, Aligner
from itgtorch.aligner.batch import Batch
from itgtorch.aligner.encoder import ALIASES
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.model import Model
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.training.data import AlignmentData, Examples
from itgtorch.training.module import AlignerModule

# The options of the model, how many pairs of each view it sees, and for how many epochs. An encoder is slow.
RECIPES = {
    "statistical": ({"hidden": 20, "frequent_words": 150}, 1100, 3),
    "teacher": ({"encoder": "mbert", "int8": True}, 200, 1),
    "mbert": ({"encoder": "mbert", "int8": True}, 200, 1),
    # Features of any encoder, without the word vectors that would tie the weights to one.
    "any-encoder": ({"encoder": "xlmr", "vectors": False, "int8": True}, 80, 2),
    "labse": ({"encoder": "labse", "int8": True, "hidden": 24, "frequent_words": 200}, 450, 3),
}
# These play no part in training. `benchmarks.calibration` chose them on the dev splits of other sets, but not enfr.
CALIBRATIONS = {
    "statistical": (0.952, -0.8036),
    "mbert": (0.9324, -0.6141),
    "any-encoder": (1.0192, -0.6756),
    "labse": (0.89, -0.87),
}
THRESHOLDS = {"statistical": 0.4, "mbert": 0.45, "any-encoder": 0.4, "labse": 0.45}
SETTINGS = {  # before that calibration
    "statistical": {"second_pass": 10_000, "gate": -2.5},
    "teacher": {"threshold": 0.57},
}
SETS = {"cdt-da-en": 4, "cdt-da-it": 2, "cdt-da-es": 1, "cdt-da-de": 1, "helfi-grc-fi": 2}  # and their rounds of views
LANGUAGES = [
    Language(),
    Language(moved=0.1, dropped=0.1, omitted=0.1),
    Language(dropped=0.3, fused=0.5, moved=0.3, head_final=0.2, script="letters", unknown=0.05),
    Language(
        dropped=0.4, particles=0.1, moved=0.3, head_final=0.25, split=0.1, script="ideographs", unknown=0.1, attached=0
    ),
    Language(dropped=0.4, particles=0.4, head_final=0.9, split=0.45, script="ideographs", unknown=0.3, attached=0.5),
    Language(dropped=0.2, moved=0.15, head_final=0.1, split=0.9, script="ideographs", unknown=0.05, attached=0),
]
ADAPTER_RANK = 4
ADAPTER_STEPS = {"teacher": (300, 6), "mbert": (400, 6), "labse": (1200, 8)}  # and the pairs in a step
ADAPTER_LONGEST = 35  # words a side
ADAPTER_LANGUAGES = [
    Language(),
    Language(dropped=0.2, moved=0.3, head_final=0.3),
    Language(dropped=0.3, fused=0.5, moved=0.5, head_final=0.5, attached=0),
]
LONGEST = 45  # words a side
BATCH_SIZE = 8
UNRELATED = 0.06  # the share of the pairs that get another pair's target, and so have no links
# An encoder finds likeness in any two short sentences, so its models see more of those, and pairs with an extra one.
SHORT_UNRELATED, HALF_TRANSLATED, SHORT = 0.3, 0.15, 14


def with_fewer_function_links(gold: list[Alignment], share: float, rng: random.Random) -> list[Alignment]:
    """These annotators attach a function word with no counterpart to its head's. Others leave it unlinked."""
    common = [set(function_words([each.pair.target if side else each.pair.source for each in gold])) for side in (0, 1)]

    def doubted(links: Alignment) -> Alignment:
        is_common = [[word.lower() in common[side] for word in words] for side, words in enumerate(links.pair)]
        heads = [Counter(link[1 - side] for link in links if not is_common[side][link[side]]) for side in (0, 1)]
        attached = {
            link for link in links for side in (0, 1) if is_common[side][link[side]] and heads[side][link[1 - side]]
        }
        kept = {link for link in attached if rng.random() < share}
        return Alignment(set(links) - attached | kept, possible=links.possible, pair=links.pair)

    return list(map(doubted, gold))


def with_unrelated(examples: list[Example], rng: random.Random, more: bool) -> list[Example]:
    def mismatched(one: Example, others: list[Example]) -> Example:
        other = min(rng.sample(others, 3), key=lambda each: abs(len(each.meant.target) - len(one.meant.target)))
        pair = SentencePair(one.gold.pair.source, other.gold.pair.target)
        return (
            one if other is one else Example(Alignment(pair=pair), SentencePair(one.meant.source, other.meant.target))
        )

    def half_translated(one: Example) -> Example:
        other, longer = rng.choice(short), rng.randrange(2)

        def extended(pair: SentencePair, extra: SentencePair) -> SentencePair:
            if longer:
                return SentencePair(pair.source, [*pair.target, *extra.target])
            return SentencePair([*pair.source, *extra.source], pair.target)

        gold = Alignment(set(one.gold), possible=one.gold.possible, pair=extended(one.gold.pair, other.gold.pair))
        return Example(gold, extended(one.meant, other.meant))

    def changed(one: Example) -> Example:
        if more and max(map(len, one.meant)) <= SHORT:
            chance = rng.random()
            if chance < SHORT_UNRELATED:
                return mismatched(one, short)
            return half_translated(one) if chance < SHORT_UNRELATED + HALF_TRANSLATED else one
        return mismatched(one, examples) if rng.random() < UNRELATED else one

    short = [each for each in examples if max(map(len, each.meant)) <= SHORT]
    return list(map(changed, examples))


def adapter_examples(data: Path, labelled: dict[str, list[Alignment]], model: str) -> list[Example]:
    """Every second pair of the gold. The scorers take the others first, which are as new to the adapter as a user's."""
    examples = []
    for name in SETS:
        held_out = len(held_out_free_gold(data, name)) if model == "labse" else 0
        for number, language in enumerate(ADAPTER_LANGUAGES):
            gold = [each if number % 2 else each.transposed() for each in free_gold(data, name)[1::2]]
            gold = gold[: len(gold) - held_out]
            examples += replace(language, seed=number).translate(gold)[number :: len(ADAPTER_LANGUAGES)]
    tico_step = 1 if model == "labse" else 3  # about as many pairs of either kind
    examples += [Example(each, each.pair) for links in labelled.values() for each in links[::tico_step]]
    return [each for each in examples if max(map(len, each.meant)) <= ADAPTER_LONGEST]


class Views(AlignmentData):
    """Each set as it is and as several distant languages, in both directions, under lexicons of every strength."""

    def __init__(self, data: Path, pairs: int, for_encoder: bool, labelled: dict[str, list[Alignment]]) -> None:
        super().__init__()
        self.splits = {"train": [], "val": []}
        self.batches: list[Examples] = []
        rng = random.Random(0)
        for examples in chain(self._gold_views(data, rng), tico_views(labelled, rng)):
            examples = with_unrelated(examples, rng, more=for_encoder)
            examples = [each.transposed() for each in examples] if rng.random() < 0.5 else examples
            halves = (rng.sample(half, len(half)) for half in (examples[::2], examples[1::2]))
            examples = list(chain(*halves)) if for_encoder else rng.sample(examples, len(examples))
            for group, lexicon in self._groups(examples, pairs, rng):
                self._add(group, lexicon)

    def _gold_views(self, data: Path, rng: random.Random) -> Iterator[list[Example]]:
        for name, rounds in SETS.items():
            whole = free_gold(data, name)
            for language in LANGUAGES * rounds:
                gold = with_fewer_function_links(whole, language.attached, rng)
                # English stays as it is, since it is one side of most corpora. Otherwise either side changes.
                if name.endswith("-en") or rng.random() < 0.5:
                    gold = [each.transposed() for each in gold]
                yield replace(language, seed=rng.randrange(10**6)).translate(gold)

    def _groups(
        self, examples: list[Example], pairs: int, rng: random.Random
    ) -> Iterator[tuple[list[Example], Lexicon]]:
        """A lexicon that has counted the gold links, each pair's own left out, stands for one of a large corpus."""
        usable = [each for each in examples if max(map(len, each.meant)) <= LONGEST][:pairs]
        sizes = {"strong": len(examples), "large": len(examples), "small": max(pairs, rng.randint(100, 500))}
        lexicons = {
            kind: Lexicon.train(
                [each.gold.pair for each in examples[:size]], gold=[each.gold for each in examples] * (kind == "strong")
            )
            for kind, size in sizes.items()
        }
        usable.sort(key=lambda each: sum(map(len, each.meant)))
        for start in range(0, len(usable), BATCH_SIZE):
            group = usable[start : start + BATCH_SIZE]
            kind = rng.choices([*lexicons, "none"], [0.15, 0.4, 0.35, 0.1])[0]
            yield group, lexicons[kind] if kind in lexicons else Lexicon.train([group[0].gold.pair])

    def _add(self, group: Sequence[Example], lexicon: Lexicon) -> None:
        examples = Examples(len(self.batches), [each.gold for each in group], lexicon)
        examples.meant = [each.meant for each in group]
        self.splits["train"] += examples.gold
        self.batches.append(examples)

    def lexicon(self, model: Model | None = None) -> None:
        return None

    def train_batches(self) -> list[Examples]:
        return self.batches


class ViewsModule(AlignerModule):
    """The encoder reads the words that are meant, while the lexicon reads them in their made-up spelling."""

    adapter: dict[str, Tensor] | None = None

    def _new_model(self, data: AlignmentData) -> Model:
        model = super()._new_model(data)
        if self.adapter is not None:
            model = Model(replace(model.settings, adapter=ADAPTER_RANK))
            model.encoder.adapter.load_state_dict(self.adapter)
        return model

    def on_fit_start(self) -> None:
        if self.model.encoder is not None:
            batches = self.trainer.datamodule.batches
            self.model.encoder.cache(words for examples in batches for pair in examples.meant for words in pair)

    def batch_of(self, examples: Examples) -> Batch:
        return replace(super().batch_of(examples), pairs=examples.meant)


def kept_adapter(
    data: Path, name: str, labelled: dict[str, list[Alignment]], work: Path, bfloat16: bool
) -> dict[str, Tensor]:
    if not (path := work / f"{name}-adapter.safetensors").exists():
        seed_everything(0, verbose=False)
        encoder, examples = ALIASES[RECIPES[name][0]["encoder"]], adapter_examples(data, labelled, name)
        adapter = train_adapter(encoder, ADAPTER_RANK, examples, *ADAPTER_STEPS[name], bfloat16)
        safetensors.torch.save_file(adapter, path)
    return safetensors.torch.load_file(path)


def labels_for_labse(data: Path, work: Path) -> dict[str, list[Alignment]]:
    """The shipped weights label them: mBERT's for Chinese, and otherwise those for any encoder, reading LaBSE."""

    @cache
    def shipped(name: str, encoder: str | None) -> Aligner:
        return Aligner.load(WEIGHTS / name, encoder=encoder)

    def teacher(language: str) -> Aligner:
        return shipped("mbert", None) if language == "zh" else shipped("any-encoder", "labse")

    return label_tico(data, teacher, work / "labse-labels", ADAPTER_LONGEST)


def train(data: Path, name: str, labelled: dict[str, list[Alignment]], work: Path, bfloat16: bool) -> Aligner:
    options, pairs, epochs = RECIPES[name]
    module = ViewsModule(init=None, beam=8.0, gate=-3.5, **{"learning_rate": 1e-2, "frequent_words": 30} | options)
    if name in ADAPTER_STEPS:
        module.adapter = kept_adapter(data, name, labelled, work, bfloat16)
    seed_everything(0, verbose=False)
    for_encoder = "encoder" in options
    aligner = run(module, Views(data, pairs, for_encoder, {} if for_encoder else labelled), epochs)
    aligner.model.settings = replace(aligner.model.settings, **SETTINGS.get(name, {}))
    return aligner


def kept(folder: Path, make: Callable[[], Aligner]) -> Aligner:
    if not folder.exists():
        make().save(folder)
    return Aligner.load(folder)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(CALIBRATIONS), help=f"some of {', '.join(CALIBRATIONS)}")
    parser.add_argument("--work", type=Path, help="where to keep the finished steps")
    parser.add_argument("--bfloat16", action="store_true", help="train the adapters in it, as LaBSE's was")
    args = parser.parse_args()
    with TemporaryDirectory() as scratch:
        work = args.work or Path(scratch)

        def trained(name: str) -> Aligner:
            def make() -> Aligner:
                labelled = labels_for_labse(args.data, work) if name == "labse" else {}
                if name in ("statistical", "mbert"):
                    teacher = trained("teacher")
                    labelled = label_tico(args.data, lambda _: teacher, work)
                return train(args.data, name, labelled, work, args.bfloat16)

            return kept(work / name, make)

        for name in args.names:
            aligner = trained(name)
            calibrate(aligner.model, *CALIBRATIONS[name])
            settings = replace(aligner.model.settings, threshold=THRESHOLDS[name])
            if name == "any-encoder":  # each encoder has layers of its own
                settings = replace(settings, layers=(), encoder_digest=None)
            aligner.model.settings = settings
            aligner.save(WEIGHTS / name)
            print("wrote", WEIGHTS / name, flush=True)


if __name__ == "__main__":
    main()
