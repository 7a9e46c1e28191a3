"""The word aligner."""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from itgtorch._numba.jit import thread_map
from itgtorch.aligner import decoding, storage
from itgtorch.aligner.batch import Batch, Batcher
from itgtorch.aligner.compiled.model import Compiler
from itgtorch.aligner.decoding import Probabilities
from itgtorch.aligner.encoder import ALIASES, full_name
from itgtorch.aligner.glossary import Entries, checked_entries, glossary_of
from itgtorch.aligner.lexicon import Lexicon
from itgtorch.aligner.lexicon.lexicon import Teacher
from itgtorch.aligner.model import Model, Output
from itgtorch.aligner.placement import needs_a_device, schedule_for
from itgtorch.aligner.words import MAX_WORDS, as_pairs
from itgtorch.chart import ITG, upload
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.errors import InputError

Pairs = Iterable[SentencePair | Sequence[Sequence[str]]]
Result = TypeVar("Result")

WEIGHTS = Path(__file__).parent / "weights"
GLOSSARY_BONUS = 30.0  # nats for each of a glossary's links, in the best parses

log = logging.getLogger("itgtorch")


def default_model(encoder: str | None) -> Model:
    """The shipped weights for an encoder, or for none."""
    if encoder is None:
        return storage.load(WEIGHTS / "statistical")[0]
    for alias, name in ALIASES.items():
        if name == full_name(encoder) and (WEIGHTS / alias).is_dir():
            return storage.load(WEIGHTS / alias)[0]
    return storage.load(WEIGHTS / "any-encoder", full_name(encoder))[0]


def check_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"{name!r} is not a device; try cpu, cuda or cuda:1") from None
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    count = torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
    if device.type != "cpu" and (device.index or 0) >= count:
        raise InputError(f"cannot use {name}: PyTorch {torch.__version__} finds {count} such devices; use cpu")
    return device


def check_chart(backend: str, beam: float | None, device: torch.device) -> None:
    """Raise what the first parse would, so that it comes before any long work."""
    ITG(torch.zeros(1, 1, 1, device=device), backend=backend, beam=beam)


def warn_if_too_long(pair: SentencePair, where: str) -> None:
    if max(len(pair.source), len(pair.target)) > MAX_WORDS:
        message = "%s is left unaligned: it has %d and %d words, and the limit is %d a side; "
        message += "`itgtorch sentences --split` pairs the sentences of running text"
        log.warning(message, where, len(pair.source), len(pair.target), MAX_WORDS)


class Aligner:
    """A model, and the lexicon of a language pair. Get one from `Aligner.load`.

    Without a lexicon, each call learns one from the pairs that it is given, so give it the whole corpus at once, or
    call `learn` first. With one, a pair's links do not depend on the other pairs.

    >>> print(Aligner.load().align([("the hotel in Berlin".split(), "das Hotel in Berlin".split())])[0])
    0-0 1-1 2-2 3-3
    """

    def __init__(self, model: Model, lexicon: Lexicon | None = None, *, compiled: bool = True) -> None:
        if not isinstance(model, Model):
            raise InputError(f"to open a model by its name or its folder, call Aligner.load({model!r:.80})")
        self.model, self.lexicon, self.compiled = model, lexicon, compiled
        self._compiled = Compiler()
        # The last glossary, the lexicon that it was added to, and the result.
        self._last_glossary: tuple[Entries, Lexicon, Lexicon] | None = None

    @classmethod
    def load(
        cls,
        path_or_name: str | os.PathLike[str] = "default",
        *,
        encoder: str | None = None,
        device: str | torch.device = "cpu",
        backend: str = "auto",
        beam: float | None = None,
        compiled: bool = True,
    ) -> "Aligner":
        """Open a model folder, a checkpoint of `fit`, or the shipped weights: "default" (no encoder), "labse",
        "mbert" or "xlmr".

        `encoder` is one of those three, a Hugging Face name or a folder. With "default" it chooses the encoder; with
        a model folder it says where that model's encoder is now. `backend` is that of `ITG`. `beam` takes the place
        of the model's own, and `math.inf` parses every pair whole. Without `compiled`, the scorers always run as
        torch modules. `device` gets only the work that runs better there, which by default is none without an encoder.
        """
        device, folder, lexicon = check_device(device), Path(path_or_name), None
        if path_or_name in ("default", "statistical", *ALIASES) and not (folder / storage.MANIFEST).exists():
            model = default_model(encoder or ALIASES.get(str(path_or_name)))
        else:
            model, lexicon = storage.load(folder, encoder and full_name(encoder))
        check_chart(backend, beam, device)
        model.backend = backend
        if beam is not None:
            model.settings = replace(model.settings, beam=None if beam == inf else float(beam))
        if device.type != "cpu" and not needs_a_device(model):
            log.info("this model has no work that runs better on %s, such as an encoder, so it runs on the CPU", device)
            device = torch.device("cpu")
        return cls(model.to(device), lexicon, compiled=compiled)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model, with its lexicon if it has one."""
        storage.save(Path(folder), self.model, self.lexicon)

    def learn(self, pairs: Pairs) -> "Aligner":
        """Learn a lexicon from `pairs`, in place of any other, and keep it for later calls. Returns this aligner."""
        self.lexicon = lexicon_for(self, pairs)
        return self

    def update(self, pairs: Pairs) -> "Aligner":
        """Add `pairs` to the lexicon, which needs none of its earlier text. Returns this aligner."""
        self.lexicon = lexicon_for(self, pairs, base=self.lexicon)
        return self

    def with_glossary(self, given: Iterable[Sequence[str]]) -> "Aligner":
        """An aligner with the same weights that always links these `(source_term, target_term)`, and saves them."""
        other, entries = copy(self), checked_entries([*self.model.settings.glossary, *checked_entries(given)])
        other.model = copy(self.model)
        other.model.settings = replace(self.model.settings, glossary=entries)
        if self.lexicon is not None:
            if self._last_glossary is None or self._last_glossary[:2] != (entries, self.lexicon):
                self._last_glossary = entries, self.lexicon, lexicon_for(other, (), base=self.lexicon)
            other.lexicon = self._last_glossary[2]
        return other

    def weights(self) -> dict[str, float]:
        """The log-linear scorer's weights that are not zero, by name."""
        return self.model.scorer.weights()

    def align(
        self,
        pairs: Pairs,
        *,
        decode: str | None = None,
        threshold: float | None = None,
        trees: bool = False,
        glossary: Iterable[Sequence[str]] | None = None,
    ) -> list[Alignment]:
        """One `Alignment` for each `(source_words, target_words)`, in order.

        "posterior" keeps the links whose refined probability is over `threshold`. "viterbi" gives the grammar's best
        parse. The model chooses by default. `trees` adds the best parse's tree. `glossary` has pairs of terms, which
        are linked wherever both occur, whatever their case.
        """
        if glossary is not None:
            return self.with_glossary(glossary).align(pairs, decode=decode, threshold=threshold, trees=trees)
        settings = self.model.settings
        decoder, limit = decode or settings.decode, settings.threshold if threshold is None else threshold
        if decoder not in decoding.DECODERS or not 0 <= limit <= 1:
            raise InputError(
                f"decode is one of {decoding.DECODERS} and threshold from 0 to 1, not {decoder!r}, {limit}"
            )

        refine = self._refiner()

        def read(batch: Batch) -> list[Alignment]:
            if decoder == "viterbi":
                return decoding.best_parses(self.model, self._with_glossary_bonus(self.model(batch)), trees)
            if not trees:
                return decoding.over_threshold(refine(batch, None), limit)
            output = self.model(batch)
            return decoding.over_threshold(
                refine(batch, output), limit, decoding.grammar(self._with_glossary_bonus(output)).trees
            )

        return self._run(pairs, read, _unaligned)

    def kbest(self, pairs: Pairs, k: int) -> list[list[Alignment]]:
        """For each pair, up to `k` parses, best first, with their log-probabilities as `score`; none if it is empty."""
        if k < 1:
            raise InputError(f"k must be at least 1, not {k}")
        return self._run(
            pairs,
            lambda batch: decoding.decode_kbest(self.model, self._with_glossary_bonus(self.model(batch)), k),
            lambda pair: [],
        )

    def probabilities(self, pairs: Pairs, *, refined: bool = True) -> list[np.ndarray]:
        """Each pair's link probabilities [source, target]: the final ones, or the grammar's own marginals.

        A pair that is over the limit gets a read-only array of zeros.
        """
        refine = self._refiner()

        def read(batch: Batch) -> list[np.ndarray]:
            matrices = refine(batch, None).links if refined else self.model.posteriors(self.model(batch)).cpu().numpy()
            return [
                matrix[: len(source), : len(target)].copy()
                for matrix, (source, target) in zip(matrices, batch.pairs, strict=True)
            ]

        return self._run(pairs, read, _no_probabilities)

    def _refiner(self) -> Callable[[Batch, Output | None], Probabilities]:
        """From a batch, and the model's output for it if that is at hand, to the final probabilities."""
        compiled = self._compiled(self.model) if self.compiled else None

        def refine(batch: Batch, output: Output | None) -> Probabilities:
            if compiled:
                result = compiled(batch)
            else:
                output = output or self.model(batch)
                result = decoding.on_the_host(output, self.model.probabilities(output))
            if self.model.settings.glossary:
                self._link_terms(result)
            return result

        return refine

    def _link_terms(self, result: Probabilities) -> np.ndarray:
        """Make the glossary's links certain in `result`, and return which those are."""
        glossary, forced = glossary_of(self.model.settings.glossary), np.zeros(result.links.shape, bool)
        for row, pair in enumerate(result.pairs):
            cells = row, slice(len(pair.source)), slice(len(pair.target))
            forced[cells] = glossary.link(pair, result.links[cells], self.model.settings.threshold)
        return forced

    def _with_glossary_bonus(self, output: Output) -> Output:
        """With a chart whose best parses have as many of the glossary's links as the grammar allows."""
        if not self.model.settings.glossary:
            return output
        forced = self._link_terms(decoding.on_the_host(output, self.model.probabilities(output).clone()))
        bonus = GLOSSARY_BONUS * upload(forced, self.model.device)
        return self.model.parse(output.inputs, output.potentials.plus(bonus))

    def _run(
        self, given: Pairs, read: Callable[[Batch], list[Result]], empty: Callable[[SentencePair], Result]
    ) -> list[Result]:
        pairs = list(as_pairs(given))
        for index, pair in enumerate(pairs):
            warn_if_too_long(pair, f"pair {index}")
        model, device = self.model, self.model.device
        distinct, places = _distinct(pairs)
        batcher = Batcher(
            distinct, lexicon_for(self, distinct) if self.lexicon is None else self.lexicon, model.settings
        )
        threads = torch.get_num_threads()
        schedule = schedule_for(model, threads)
        groups = list(batcher.by_length(schedule.cells))
        workers, in_the_model = min(schedule.workers, len(groups)), threading.Semaphore(schedule.in_the_model)

        def run(chosen: np.ndarray) -> list[Result]:
            if workers > 1:
                torch.set_num_threads(max(threads // workers, 1) if schedule.shares_threads else threads)
            with torch.inference_mode(), torch.autocast(device.type, enabled=False):
                batch = batcher.batch(chosen)
                with in_the_model:
                    return read(batch)

        with _evaluating(model):
            outputs = thread_map(run, groups, workers)
        results: dict[int, Result] = {}
        for chosen, output in zip(groups, outputs, strict=True):
            results.update(zip(chosen.tolist(), output, strict=True))
        unclaimed = dict(results)  # a repeat gets a copy, so that changing one result changes no other
        return [
            unclaimed.pop(place) if place in unclaimed else copy(results[place]) if place in results else empty(pair)
            for place, pair in zip(places, pairs, strict=True)
        ]


def lexicon_for(aligner: Aligner, pairs: Pairs, **options: Any) -> Lexicon:
    """Train a lexicon. A small corpus is then aligned by the model, and counted again from those links.

    `options` go to `Lexicon.train`.
    """

    def probabilities(lexicon: Lexicon, some: list[SentencePair]) -> list[np.ndarray]:
        return Aligner(aligner.model, lexicon, compiled=aligner.compiled).probabilities(some)

    settings = aligner.model.settings
    teacher, glossary = Teacher(probabilities, settings.second_pass), glossary_of(settings.glossary).pairs
    return Lexicon.train(pairs, teacher=teacher, glossary=glossary, **options)


def _distinct(pairs: list[SentencePair]) -> tuple[list[SentencePair], list[int]]:
    """The pairs without their repeats, and each pair's place among those."""
    distinct: list[SentencePair] = []
    places: list[int] = []
    latest: dict[int, int] = {}
    for pair in pairs:
        key = hash((*pair.source, None, *pair.target))
        if key not in latest or distinct[latest[key]] != pair:
            latest[key] = len(distinct)
            distinct.append(pair)
        places.append(latest[key])
    return distinct, places


def _no_probabilities(pair: SentencePair) -> np.ndarray:
    """Zeros that take no memory, however long the pair is."""
    return np.broadcast_to(np.float32(0), (len(pair.source), len(pair.target)))


def _unaligned(pair: SentencePair) -> Alignment:
    return Alignment(pair=pair, probabilities={}, score=0.0, exact=not (len(pair.source) and len(pair.target)))


@contextmanager
def _evaluating(model: Model) -> Iterator[None]:
    training, threads = model.training, torch.get_num_threads()
    if training:  # switching takes as long as a short pair's chart
        model.eval()
    try:
        yield
    finally:
        if training:
            model.train()
        torch.set_num_threads(threads)
