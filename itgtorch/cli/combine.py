"""Merge several systems' translations into one consensus translation a line, through confusion networks.

examples:
  itgtorch combine a.en b.en c.en -o consensus.en
  itgtorch combine dev/a.en dev/b.en dev/c.en --tune dev/reference.en --save-weights weights.json
  itgtorch combine test/a.en test/b.en test/c.en --weights weights.json --plf networks.plf
"""

import argparse
import json
import logging
import os
from collections.abc import Sequence
from dataclasses import replace

from itgtorch.cli.options import add_encoding_argument, add_output_argument, bounded, output
from itgtorch.cli.segments import add_effort_argument, read_parallel
from itgtorch.corpus.kinds import Kind
from itgtorch.corpus.moses import with_advice
from itgtorch.corpus.output import check_outputs, open_output
from itgtorch.corpus.staging import outputs_together
from itgtorch.corpus.suffixes import choose_format
from itgtorch.errors import InputError
from itgtorch.tools.combination import ConfusionNetwork, Weights, bleu_oracle, invwer_oracle, probability_within
from itgtorch.tools.combination.aligners import ALIGNERS
from itgtorch.tools.combination.building import build, checked_weights, segments_of
from itgtorch.tools.combination.network import fst_symbols
from itgtorch.tools.combination.tuning import tune_segments

SYMBOLS = "words.syms"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("hypotheses", metavar="HYPOTHESIS", nargs="+", help="a system's output, one segment a line")
    parser.add_argument(
        "--skeleton", metavar="FILE", default="mbr", help="the system that sets the word order, or mbr (the default)"
    )
    parser.add_argument("--aligner", choices=ALIGNERS, default="itg", help="minimise invWER or TER (itg)")
    add_effort_argument(parser)
    add_encoding_argument(parser)

    weights = parser.add_argument_group("weights")
    source = weights.add_mutually_exclusive_group()
    source.add_argument("--weights", metavar="FILE", help="from --save-weights; or numbers, as in 2,1,1 (all equal)")
    source.add_argument("--tune", metavar="REFERENCE", action="append", help="tune for BLEU on these lines; repeatable")
    weights.add_argument("--tokenize", choices=("13a", "intl", "zh", "char"), default="13a", help="for that BLEU (13a)")
    weights.add_argument("--word-penalty", type=float, metavar="X", help="taken from a path's score for each word")
    weights.add_argument("--null-penalty", type=float, metavar="X", help="and for each NULL arc")
    weights.add_argument(
        "--save-weights", metavar="FILE", type=output(Kind.JSON), help="write the weights and penalties as JSON"
    )

    outputs = parser.add_argument_group("outputs")
    add_output_argument(outputs, Kind.TEXT, Kind.PHRASES)
    outputs.add_argument("--nbest", type=bounded(int, 1), metavar="N", help="write the N best paths, as Moses does")
    outputs.add_argument(
        "--plf", metavar="FILE", type=output(Kind.LATTICES), help="also write the networks in Moses's PLF, one a line"
    )
    outputs.add_argument("--fst", metavar="DIR", help=f"also write OpenFst text: LINE.txt for each, and {SYMBOLS}")
    outputs.add_argument(
        "--oracles",
        metavar="FILE",
        type=output(Kind.JSON),
        help="also write the best paths for --reference, as JSON Lines",
    )
    outputs.add_argument("--reference", metavar="FILE", action="append", default=[], help="for --oracles; repeatable")
    outputs.add_argument(
        "--within", type=bounded(int, 0, 8), default=3, metavar="X", help="the most edits from the oracle to count (3)"
    )


def _skeleton(name: str, paths: Sequence[str]) -> int | None:
    if name == "mbr":
        return None
    found = [index for index, path in enumerate(paths) if os.path.realpath(path) == os.path.realpath(name)]
    found = found or [index for index, path in enumerate(paths) if name in os.path.basename(path)]
    if len({paths[index] for index in found}) != 1:
        raise InputError(f"--skeleton {name} must name exactly one of the systems: {', '.join(paths)}")
    return found[0]


def _given_weights(text: str | None, names: Sequence[str], encoding: str | None) -> Weights:
    """Stored weights follow their systems' names, so the files may come in another order."""
    if text is None:
        return checked_weights(None, len(names))
    try:
        numbers = [] if os.path.exists(text) else [float(number) for number in text.split(",")]
    except ValueError:
        numbers = []
    weights = checked_weights(Weights(numbers) if numbers else Weights.load(text, encoding), len(names))
    if len(set(names)) == len(names) and set(names) == set(weights.names):
        return replace(weights, systems=[weights.systems[weights.names.index(name)] for name in names])
    if weights.names and list(weights.names) != list(names):
        logging.getLogger("itgtorch").warning(
            "%s: taking the systems to be, in order, %s", text, ", ".join(weights.names)
        )
    return weights


def _fst_paths(folder: str, count: int) -> list[str]:
    return [os.path.join(folder, name) for name in (*(f"{line}.txt" for line in range(1, count + 1)), SYMBOLS)]


def _oracles(network: ConfusionNetwork, references: Sequence[str], args: argparse.Namespace) -> str:
    closest, best = invwer_oracle(network, *references, effort=args.effort), bleu_oracle(network, *references)
    record = {"invwer_oracle": closest.text, "edits": closest.edits, "exact": closest.exact}
    record |= {"within": probability_within(network, closest.words, args.within)}
    return json.dumps(record | {"bleu_oracle": best.text, "bleu": best.bleu}, ensure_ascii=False)


def _write(networks: Sequence[ConfusionNetwork], references: Sequence[Sequence[str]], args: argparse.Namespace) -> None:
    if args.plf:
        with open_output(args.plf) as stream:
            stream.writelines(f"{line}\n" for line in with_advice((each.to_plf() for each in networks), args.plf))
    if args.fst:
        texts = [*(network.to_fst() for network in networks), fst_symbols(networks)]
        for path, text in zip(_fst_paths(args.fst, len(networks)), texts, strict=True):
            with open_output(path) as stream:
                stream.write(text)
    if args.oracles:
        with open_output(args.oracles) as stream:
            for network, *lines in zip(networks, *references, strict=True):
                print(_oracles(network, lines, args), file=stream)
    with open_output(args.output) as stream:
        for index, network in enumerate(networks):
            for text, _, score in network.nbest(args.nbest or 1):
                line = f"{index} ||| {text} ||| Network= {score:.6g} ||| {score:.6g}" if args.nbest else text
                print(line, file=stream)


def run(args: argparse.Namespace) -> None:
    if bool(args.oracles) != bool(args.reference):
        raise InputError("--oracles and --reference go together")
    penalties = {key: value for key in ("word_penalty", "null_penalty") if (value := getattr(args, key)) is not None}
    if args.tune and penalties:
        raise InputError("--tune chooses the penalties itself")
    choose_format(args.output, "text")
    choose_format(args.plf, "plf")
    choose_format(args.oracles, "jsonl")
    choose_format(args.save_weights, "json")
    names = [os.path.basename(path) for path in args.hypotheses]
    skeleton = _skeleton(args.skeleton, args.hypotheses)
    weights = replace(_given_weights(args.weights, names, args.encoding), **penalties)

    paths = [*args.hypotheses, *(args.tune or ()), *args.reference]
    files = read_parallel(paths, args.encoding)
    systems, references = files[: len(names)], files[len(files) - len(args.reference) :]
    outputs = [args.output or "-", args.plf, args.oracles, args.save_weights]
    if args.fst:
        os.makedirs(args.fst, exist_ok=True)
        outputs += _fst_paths(args.fst, len(systems[0]))
    check_outputs(outputs, [*paths, args.weights])

    segments = segments_of(systems, skeleton, args.aligner, args.effort)
    if args.tune:
        weights = tune_segments(segments, files[len(names) :][: len(args.tune)], skeleton, args.tokenize)
    with outputs_together():
        if args.save_weights:
            replace(weights, names=names).save(args.save_weights)
        _write(build(segments, weights, skeleton), references, args)
