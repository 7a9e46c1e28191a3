"""The experiments of Karakos et al. (2008) on WMT22 Chinese-English, and the BLEU of the consensus.

Weights and the skeleton are chosen on the odd lines. Every figure is from the even lines, against reference A.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from sacrebleu.metrics import BLEU, TER
from sacrebleu.metrics.lib_ter import translation_edit_rate
from sacrebleu.significance import PairedTest

from benchmarks.common import argument_parser, print_table
from itgtorch.corpus.text import read_lines
from itgtorch.edit.search import EFFORT
from itgtorch.tools.combination import (
    ConfusionNetwork,
    Weights,
    bleu_oracle,
    invwer_oracle,
    probability_within,
    sign_test,
    tune,
)
from itgtorch.tools.combination.building import build, segments_of
from itgtorch.tools.combination.surface import words_of
from itgtorch.tools.invwer import invwer

WITHIN = 3

Lines = Sequence[str]


def edit_rates(name: str, lines: Lines, reference: Lines) -> tuple[object, ...]:
    """A row of the paper's Table 1."""
    metric = TER()
    ter = [metric.sentence_score(line, [wanted]).num_edits for line, wanted in zip(lines, reference, strict=True)]
    ours = [invwer(line, wanted) for line, wanted in zip(lines, reference, strict=True)]
    edits, words = [each.edits for each in ours], sum(each.reference_length for each in ours)
    test = sign_test(edits, ter)
    return (
        name,
        100 * sum(ter) / words,
        100 * sum(edits) / words,
        test.lower,
        test.higher,
        sum(not each.exact for each in ours),
    )


def oracle_table(networks: dict[str, list[ConfusionNetwork]], reference: Lines) -> None:
    """The paper's Table 2, on lower-cased words as the networks hold them."""
    wanted = [words_of(line) for line in reference]
    words, bleu = sum(map(len, wanted)), BLEU(tokenize="none", force=True, references=[list(map(" ".join, wanted))])
    rows, by_segment = [], []
    for aligner, built in networks.items():
        closest = list(map(invwer_oracle, built, wanted))
        best = list(map(bleu_oracle, built, wanted))
        ter = [
            translation_edit_rate(list(path.words), list(each))[0] for path, each in zip(closest, wanted, strict=True)
        ]
        near = np.mean(
            [probability_within(each, path.words, WITHIN) for each, path in zip(built, closest, strict=True)], 0
        )
        rates = 100 * sum(path.edits for path in closest) / words, 100 * sum(ter) / words
        score = bleu.corpus_score([" ".join(path.words) for path in best], None).score
        rows.append((aligner, *rates, score, sum(not path.exact for path in closest), *(100 * near)))
        by_segment.append((ter, [-path.bleu for path in best]))
    header = ["Networks by", "Oracle invWER", "Its TER", "Oracle BLEU", "Inexact"]
    print_table([*header, *(f"% within {x}" for x in range(WITHIN + 1))], rows, digits=2)
    tests = zip(("TER of the invWER oracle", "Oracle sentence BLEU"), map(sign_test, *by_segment), strict=True)
    print_table(
        ["Sign test", *(f"{aligner} better" for aligner in networks), "Ties", "p"],
        [(name, *test[:3], f"{test.p_value:.2g}") for name, test in tests],
    )


def consensus_rows(outputs: dict[str, Lines], references: Sequence[Lines]) -> Iterator[tuple[object, ...]]:
    """The first output is the baseline of sacreBLEU's paired bootstrap."""
    _, tested = PairedTest(list(outputs.items()), {"BLEU": BLEU()}, references[:1], test_type="bs")()
    others = BLEU(lowercase=True, references=references[:1]), BLEU(references=references)
    for (name, lines), result in zip(outputs.items(), tested["BLEU"], strict=True):
        gain = (
            (f"{result.score - tested['BLEU'][0].score:+.2f}", f"{result.p_value:.3f}") if result.p_value else ("", "")
        )
        yield name, float(result.score), *gain, *(metric.corpus_score(lines, None).score for metric in others)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--lines", type=int, help="use only this many lines, for a quick trial")
    args = parser.parse_args()
    paths = sorted((args.data / "wmt22-zh-en").glob("hyp.*.en")) + [args.data / f"wmt22-zh-en/ref.{x}.en" for x in "AB"]
    names, files = [path.name[4:-3] for path in paths[:-2]], [list(read_lines(path))[: args.lines] for path in paths]
    odd, even = ([lines[start::2] for lines in files] for start in (0, 1))
    systems, references = even[:-2], even[-2:]
    ranked = sorted(range(len(names)), key=lambda system: -BLEU().corpus_score(odd[system], [odd[-2]]).score)
    best = ranked[0]

    equal, tuned = Weights([1.0] * len(names)), tune(odd[:-2], [odd[-2]], skeleton=best)
    shares = [
        *zip(names, tuned.systems, strict=True),
        ("word penalty", tuned.word_penalty),
        ("NULL penalty", tuned.null_penalty),
    ]
    print_table(["Parameter", "Tuned"], shares, digits=2)
    itg, ter = (segments_of(systems, best, aligner, EFFORT) for aligner in ("itg", "ter"))
    outputs = {f"Best system, {names[best]}": systems[best], f"Second best, {names[ranked[1]]}": systems[ranked[1]]}
    for name, segments, weights, skeleton in (
        ("ITG, best system as skeleton, tuned", itg, tuned, best),
        ("TER, best system as skeleton, the same weights", ter, tuned, best),
        ("ITG, minimum-risk skeleton, the same weights", itg, tuned, None),
        ("ITG, best system as skeleton, equal weights", itg, equal, best),
        ("ITG, minimum-risk skeleton, equal weights", itg, equal, None),
    ):
        outputs[name] = [network.consensus for network in build(segments, weights, skeleton)]
    header = ["Output", "BLEU", "Gain", "p", "Lower-cased", "References A and B"]
    print_table(header, consensus_rows(outputs, references), digits=2)

    oracle_table({"ITG": build(itg, equal, best), "TER": build(ter, equal, best)}, references[0])
    chosen = best, ranked[len(ranked) // 2], ranked[-1]
    print_table(
        ["System", "TER", "invWER", "invWER lower", "TER lower", "Inexact"],
        (edit_rates(names[system], systems[system], references[0]) for system in chosen),
        digits=2,
    )


if __name__ == "__main__":
    main()
