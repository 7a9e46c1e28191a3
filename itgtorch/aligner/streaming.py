"""Aligning a corpus of any size: in chunks, in order, over processes, and from where an earlier run stopped."""

import hashlib
import logging
import marshal
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import islice
from typing import Any

from tqdm.auto import tqdm

from itgtorch import __version__
from itgtorch.aligner.aligner import Aligner, lexicon_for, warn_if_too_long
from itgtorch.aligner.first_run import compile_side_by_side
from itgtorch.aligner.journal import Journal
from itgtorch.aligner.shards import ALONE, Shards
from itgtorch.aligner.storage import own_weights
from itgtorch.corpus.alignment import SentencePair
from itgtorch.corpus.live import LiveInput
from itgtorch.corpus.output import appears_whole, open_output
from itgtorch.corpus.pairs import Corpus, chunks

Render = Callable[[Sequence[SentencePair]], Iterable[str]]

CHUNK_PAIRS, ENCODER_CHUNK_PAIRS = 20_000, 1_000
FEW_PAIRS = 500

log = logging.getLogger("itgtorch")


def _digest(aligner: Aligner, corpus: Corpus) -> str:
    """Of the model and of the text itself, which may come from a pipe."""
    digest = hashlib.sha1(repr((__version__, asdict(aligner.model.settings))).encode())
    for weight in own_weights(aligner.model).values():
        digest.update(weight.cpu().numpy().tobytes())
    if aligner.lexicon is not None:
        digest.update(aligner.lexicon.counts.linked.tobytes())
    for records in chunks(corpus.records()):
        digest.update(marshal.dumps(records, 2))  # the last version whose bytes follow from the values alone
    return digest.hexdigest()


def _chunk_size(aligner: Aligner) -> int:
    """An encoder is slow on a CPU. A device needs several large batches in a chunk, to work while the host does."""
    is_slow = aligner.model.encoder is not None and aligner.model.device.type == "cpu"
    return ENCODER_CHUNK_PAIRS if is_slow else CHUNK_PAIRS


def _hint(aligner: Aligner, total: int) -> None:
    if aligner.lexicon is None and aligner.model.encoder is None and 0 < total < FEW_PAIRS:
        log.info(
            "%d pairs are few to learn a lexicon from; --encoder labse or a --model would align them better", total
        )
    elif aligner.lexicon is not None and total > max(10 * len(aligner.lexicon), FEW_PAIRS):
        log.info(
            "the model's lexicon is from %d pairs; --update would add these %d, and --relearn learn from them alone",
            len(aligner.lexicon),
            total,
        )


@contextmanager
def too_long_by_line(pairs: list[SentencePair], first_line: int, name: str) -> Iterator[None]:
    """Warn of each pair past the limit by its line, in place of the aligner's warning by its place in the chunk."""
    for index, pair in enumerate(pairs):
        warn_if_too_long(pair, f"{name}, line {first_line + index}")

    def other(record: logging.LogRecord) -> bool:
        return record.funcName != warn_if_too_long.__name__

    log.addFilter(other)
    try:
        yield
    finally:
        log.removeFilter(other)


def _rendered(corpus: Corpus, render: Render, size: int, done: int, shards: Shards) -> Iterator[str]:
    """The text of each chunk after the first `done`. The processes take whole chunks in turn, so their number changes
    nothing in the result."""
    records = chunks(enumerate(corpus.records(), 1), size)
    for turn in chunks(islice(records, done, None), shards.size):
        text = None
        if shards.rank < len(turn):
            lines = turn[shards.rank]
            pairs = [corpus.pair(record, number) for number, record in lines]
            with too_long_by_line(pairs, lines[0][0], corpus.name):
                text = "".join(f"{line}\n" for line in render(pairs))
        yield from shards.gather(text)[: len(turn)]


def align_corpus(
    aligner: Aligner,
    corpus: Corpus,
    output: str | None,
    prepare: Callable[[], Render],
    job: object = None,
    shards: Shards = ALONE,
    on_written: Callable[[str], None] = lambda text: None,
) -> None:
    """Write one line for each of the corpus's, after learning a lexicon if the aligner has none.

    `prepare` is called once the lexicon is there, and returns what turns pairs into lines. `job` is whatever else
    the lines depend on, as JSON data; without it, the run cannot be resumed. In the first process, `on_written` gets
    the text of each chunk in order, also of those that an earlier run aligned.
    """
    total, leads, size = len(corpus), shards.rank == 0, _chunk_size(aligner)
    progress = leads and (total > size or (sys.stderr.isatty() and aligner.model.encoder is not None))
    journal = None
    if leads:
        _hint(aligner, total)
        if job is not None and total > size and appears_whole(output):
            journal = Journal(str(output), [_digest(aligner, corpus), size, job])
    if aligner.lexicon is None:
        aligner.lexicon = shards.gather(journal and journal.lexicon())[0]
    if aligner.model.device.type == "cpu" and aligner.model.backend in ("auto", "cpu") and shards.size == 1:
        compile_side_by_side(aligner.model, aligner.lexicon)
    if aligner.lexicon is None:
        aligner.lexicon = lexicon_for(aligner, corpus, shards=shards, progress=progress)
        if journal:
            journal.keep_lexicon(aligner.lexicon)
    done = shards.gather(journal.chunks if journal else 0)[0]
    if journal and done:
        log.info("resuming after line %d, from %s", min(done * size, total), journal.folder)

    def texts() -> Iterator[str]:
        with tqdm(
            total=total, initial=min(done * size, total), desc="aligning", unit="pair", disable=not progress
        ) as bar:
            for text in _rendered(corpus, render, size, done, shards):
                yield text
                bar.update(min(size, total - bar.n))

    render = prepare()
    if journal or not leads:
        for text in texts():
            if journal:
                journal.append(text)
    if leads:
        with open_output(output, corpus.paths) as stream:
            for text in journal.read() if journal else texts():
                stream.write(text)
                on_written(text)
    if journal:
        journal.discard()


def answer_each_line(aligner: Aligner, pipe: LiveInput, render: Render, **options: Any) -> None:
    """Write and flush the lines of whatever pairs are waiting, until the pipe closes. `options` go to `Corpus`."""
    with open_output(None) as stream:
        for first_line, pairs in pipe.batches(_chunk_size(aligner), **options):
            with too_long_by_line(pairs, first_line, pipe.name):
                stream.writelines(f"{line}\n" for line in render(pairs))
            stream.flush()
