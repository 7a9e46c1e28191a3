"""Find source words that the target language does without, such as "the" for Hindi, and take them out.

Prints the top words as a table: score, the four features, how often each is removed, and the target words that keep it.

examples:
  itgtorch redundant corpus.txt --top 10
  itgtorch redundant corpus.txt --tune dev.tsv --realigned corpus.links --test test.en --lattices test.plf
  itgtorch redundant corpus.txt --links giza.links --reduced smaller.txt
  itgtorch redundant corpus.txt --links giza.links --reduced-links smaller.links --realigned corpus.links
"""

import argparse
import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from itgtorch.cli import options
from itgtorch.corpus.alignment import Alignment, SentencePair
from itgtorch.corpus.gold import read_gold
from itgtorch.corpus.jsonl import format_pair
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.moses import with_advice
from itgtorch.corpus.output import check_output, check_outputs, open_output
from itgtorch.corpus.pairs import Corpus, chunks
from itgtorch.corpus.staging import outputs_together
from itgtorch.corpus.suffixes import choose_format
from itgtorch.corpus.text import check_one_standard_input, read_lines, split_words
from itgtorch.corpus.tokenizer import tokenize
from itgtorch.errors import InputError
from itgtorch.tools.redundant import Candidate, Remover, find_candidates, plf_lattice, rank, tune
from itgtorch.tools.redundant.ranking import FEATURES, TOP, WEIGHTS
from itgtorch.tools.redundant.removal import Align

_TUNING_PAIRS = 15_000  # as in the paper

log = logging.getLogger("itgtorch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_aligned_corpus_arguments(parser, "the corpus's links; without them it is aligned first")
    options.add_output_argument(parser, Kind.RANKING)
    parser.add_argument("--model", metavar="DIR", default="default", help="the model to align with")
    choice = parser.add_argument_group("choosing the words")
    choice.add_argument("--top", metavar="N", type=options.bounded(int, 0), help=f"how many to remove ({TOP})")
    choice.add_argument(
        "--weights", nargs=4, metavar="W", type=options.bounded(float, 0), help=f"of {', '.join(FEATURES)} {WEIGHTS}"
    )
    choice.add_argument("--tune", metavar="GOLD", help="search for the weights, and for N unless given, on gold pairs")
    results = parser.add_argument_group("further results")
    results.add_argument(
        "--reduced",
        metavar="FILE",
        type=options.output(Kind.PAIRS, Kind.JSON),
        help="write the corpus without the words",
    )
    results.add_argument(
        "--realigned",
        metavar="FILE",
        type=options.output(Kind.LINKS),
        help="write that corpus's links, at the original positions",
    )
    results.add_argument("--reduced-links", metavar="FILE", help="read that corpus's links, by another tool")
    results.add_argument("--test", metavar="FILE", help="read source sentences to translate")
    results.add_argument(
        "--lattices", metavar="FILE", type=options.output(Kind.LATTICES), help="write them as Moses PLF lattices"
    )


def _check(args: argparse.Namespace) -> None:
    if bool(args.test) != bool(args.lattices):
        raise InputError("--test and --lattices go together")
    if args.reduced_links and not args.realigned:
        raise InputError("--reduced-links needs --realigned, to write the links to")
    if args.tune and args.weights:
        raise InputError("--tune chooses the weights, so it does not go with --weights")
    rank([], args.weights or WEIGHTS)
    inputs = [args.input, args.target, args.links, args.tune, args.reduced_links, args.test]
    check_one_standard_input(inputs)
    choose_format(args.output, "tsv")
    choose_format(args.realigned, "pharaoh")
    choose_format(args.lattices, "plf")
    check_output(args.output, inputs)
    check_outputs([args.output or "-", args.reduced, args.realigned, args.lattices], inputs)


def _aligner(model: str, name: str, chunk_size: int = 2000) -> Align:
    def align(pairs: Iterable[SentencePair]) -> Iterator[Alignment]:
        from itgtorch.aligner.aligner import Aligner
        from itgtorch.aligner.streaming import too_long_by_line

        aligner = Aligner.load(model).learn(pairs)
        for number, chunk in enumerate(chunks(pairs, chunk_size)):
            with too_long_by_line(chunk, number * chunk_size + 1, name):
                alignments = aligner.align(chunk)
            yield from alignments

    return align


def _table(words: Sequence[Candidate], weights: Sequence[float], rates: dict[str, float]) -> Iterator[str]:
    yield "\t".join(["word", "score", *FEATURES, "removed", "constraints"])
    for each in words:
        numbers = (f"{number:.3f}" for number in (each.score(weights), *each.features, rates[each.word]))
        yield "\t".join([each.word, *numbers, " ".join(sorted(each.constraints))])


def _realigned(args: argparse.Namespace, corpus: Corpus, remover: Remover) -> Iterator[Alignment]:
    if not args.reduced_links:
        return remover.realign(corpus, _aligner(args.model, "the reduced corpus"))
    reduced = options.links_from(args, args.reduced_links)
    return remover.realign(corpus, lambda pairs: reduced.read(pairs, text_name="the reduced corpus"))


def run(args: argparse.Namespace) -> None:
    _check(args)
    corpus, links = options.aligned_corpus_from(args)
    reduced_format = corpus.format_for(args.reduced) if args.reduced else "pairs"
    gold = read_gold(args.tune, encoding=args.encoding) if args.tune else None
    test = list(read_lines(args.test, args.encoding)) if args.test else []
    candidates = find_candidates(links.read(corpus) if links else _aligner(args.model, corpus.name)(corpus))
    weights, top = args.weights or WEIGHTS, TOP if args.top is None else args.top
    if gold:
        sizes = {} if args.top is None else {"sizes": [args.top]}
        text, align = islice(corpus, _TUNING_PAIRS), _aligner(args.model, "the text for --tune", len(gold))
        weights, top, f1 = tune(candidates, text, gold, align, progress=sys.stderr.isatty(), **sizes)
        log.info("--weights %s --top %d gives an F1 of %.2f on %s", " ".join(map(str, weights)), top, f1, args.tune)
    if not candidates:
        log.warning("no frequent source word has over two translations: the corpus is too small to rank any")
    words = rank(candidates, weights)[:top]
    remover = Remover(words)
    rates = remover.rates(corpus)

    def write(path: str | None, lines: Iterable[object]) -> None:
        with open_output(path) as output:
            output.writelines(f"{line}\n" for line in lines)

    with outputs_together():
        if args.reduced:
            write(args.reduced, (format_pair(remover.reduce(pair), reduced_format) for pair in corpus))
        if args.realigned:
            write(args.realigned, _realigned(args, corpus, remover))
        if args.lattices:
            sentences = (tokenize(line)[0] if args.tokenize else split_words(line) for line in test)
            write(args.lattices, with_advice((plf_lattice(words, rates) for words in sentences), args.lattices))
        write(args.output, _table(words, weights, rates))
