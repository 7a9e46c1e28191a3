"""invWER against sacreBLEU's TER on WMT22 Chinese-English, Online-B against reference A: time, exactness and edits."""

import csv
import time

from sacrebleu.metrics import TER

from benchmarks.common import argument_parser, print_table
from itgtorch.corpus.text import read_lines
from itgtorch.tools.invwer import invwer


def main() -> None:
    data = argument_parser(__doc__).parse_args().data
    pairs = list(
        zip(*(read_lines(data / "wmt22-zh-en" / name) for name in ("hyp.Online-B.en", "ref.A.en")), strict=True)
    )
    invwer("a b c d", "c d a b")  # compile or load the kernels

    start = time.perf_counter()
    ours = [invwer(hypothesis, reference) for hypothesis, reference in pairs]
    middle, metric = time.perf_counter(), TER()
    theirs = [metric.sentence_score(hypothesis, [reference]).num_edits for hypothesis, reference in pairs]
    seconds = middle - start, time.perf_counter() - middle

    words = sum(result.reference_length for result in ours)
    print_table(
        ["Measure, on one thread", "Seconds", "Times TER's speed", "Score"],
        [
            ("invWER", seconds[0], seconds[1] / seconds[0], 100 * sum(result.edits for result in ours) / words),
            ("sacreBLEU's TER", seconds[1], 1.0, 100 * sum(theirs) / words),
        ],
        digits=2,
    )
    known = list(csv.DictReader(read_lines(data / "reference" / "edits-online-b.tsv"), delimiter="\t"))
    rows = [(ours[int(row["line"]) - 1].edits, row) for row in known]
    agree = [edits == int(row["invwer"]) for edits, row in rows if (row["invwer"] or "").isdigit()]
    inexact = [min(map(len, result.alignment.pair)) for result in ours if not result.exact]
    print_table(
        ["Segments", "Count"],
        [
            ("in all", len(ours)),
            ("exact", len(ours) - len(inexact)),
            ("fewest words on a side of an inexact one", min(inexact, default="")),
            ("equal to a plain O(n^6) program's value", f"{sum(agree)} of {len(agree)}"),
            ("fewer edits than tercom", sum(edits < int(row["tercom"]) for edits, row in rows)),
            ("more edits than tercom", sum(edits > int(row["tercom"]) for edits, row in rows)),
        ],
    )


if __name__ == "__main__":
    main()
