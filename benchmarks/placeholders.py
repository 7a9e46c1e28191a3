"""Putting placeholders back into the translations of gettext catalogues, which are those installed on this machine.

Each printf placeholder of a message becomes an <x/>, and is taken out of the translation with the space that it
leaves over. A line counts if it comes out exactly. The messages without placeholders only feed the lexicon.

dev     the tuning catalogues
tune    fit the weights of `tools/projection/gaps.py` on those, and store them in the package
test    git's German catalogue
"""

import re
from pathlib import Path

import numpy as np
import polib
import torch

from benchmarks.common import argument_parser, print_table
from itgtorch import Aligner
from itgtorch.tools.projection import Projector, gaps
from itgtorch.tools.projection.markup import paired, stripped
from itgtorch.tools.projection.placing import hole_of
from itgtorch.tools.projection.projecting import usage_of
from itgtorch.tools.projection.weights import write_weights

DEV = "de/coreutils de/dpkg de/gnupg2 de/glib20 de/tar de/psql-15".split()
DEV += "fr/coreutils es/dpkg ru/tar zh_CN/coreutils ja/tar".split()
PRINTF = re.compile(r"%(?:(\d+)\$)?[-+0#]*[\d*]*(?:\.[\d*]+)?(?:l{0,2}|z)[sdiuxofc]")
Line = tuple[str, str, str]  # the source, the target without its placeholders, and the right answer


def catalogue(folder: Path, name: str) -> list[Line]:
    def tagged(text: str) -> str:
        turns = iter(range(1, 100))
        return PRINTF.sub(lambda match: f'<x id="{match[1] or next(turns)}"/>', text)

    language, domain = name.split("/")
    lines = []
    for entry in polib.mofile(str(folder / language / "LC_MESSAGES" / f"{domain}.mo")):
        sides = [" ".join(side.split()) for side in (entry.msgid, entry.msgstr)]
        is_plain = all(sides) and not re.search(r"[<>\n]|%%", entry.msgid.strip() + entry.msgstr.strip())
        if is_plain and len(PRINTF.findall(sides[0])) == len(PRINTF.findall(sides[1])):
            lines.append((tagged(sides[0]), " ".join(PRINTF.sub("", sides[1]).split()), tagged(sides[1])))
    return lines


def row(name: str, lines: list[Line], aligner: Aligner) -> list[object]:
    sources, targets, truth = zip(*lines, strict=True)
    both = [
        each for each in zip(Projector(aligner).tags(sources, targets, False), truth, strict=True) if "<x" in each[1]
    ]
    unspaced = sum(found.replace(" ", "") == right.replace(" ", "") for found, right in both)
    return [name, len(both), 100 * sum(found == right for found, right in both) / len(both), 100 * unspaced / len(both)]


def _examples(lines: list[Line], aligner: Aligner):
    """For each line, the features of its holes and of the steps between them, and the true gaps."""
    sources, targets, truth = zip(*lines, strict=True)
    projector = Projector(aligner)
    bare, _, texts = projector.parsed(sources, targets, False)
    sentences = projector._sentences(texts)
    usage = usage_of(bare, [target for _, target in sentences])
    for own, right, pair in zip(bare, truth, projector._aligned(texts, sentences), strict=True):
        if pair is None:
            continue
        source, target, links = pair
        text, root, _ = stripped(paired([right], False)[0])
        letters = {each.opening: len(text[: each.start].replace(" ", "")) for each in root.children}
        by_letters = {len(target.text[:end].replace(" ", "")): gap for gap, end in enumerate([0, *target.ends])}
        true = [by_letters.get(letters.get(each.opening)) for each in own.root.children]
        if true and None not in true and len(true) < 5 and len(target.words) < 30:
            holes = [hole_of(each, source) for each in own.root.children]
            steps = [gaps.step_features(*both, len(target.words) + 1) for both in zip(holes, holes[1:], strict=False)]  # noqa: RUF007
            yield [gaps.gap_features(links, hole, target, usage) for hole in holes], steps, true


def tune(catalogues: list[list[Line]], aligner: Aligner) -> None:
    """Maximum likelihood of the true gaps."""
    examples = [each for lines in catalogues for each in _examples(lines, aligner)]
    names = list(examples[0][0][0]), list(next(steps[0] for _, steps, _ in examples if steps))
    groups = {}
    for holes, steps, true in examples:
        size = len(holes[0]["pull"])
        own = (np.array([[*each.values()] for each in part], np.float32) for part in (holes, steps))
        groups.setdefault((len(holes), size), []).append((*own, true))
    batches = [[torch.tensor(np.array(part)) for part in zip(*group, strict=True)] for group in groups.values()]
    weights = [torch.zeros(len(own), requires_grad=True) for own in names]
    optimiser = torch.optim.LBFGS(weights, max_iter=150, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        total = 0.5 * sum(each.square().sum() for each in weights)
        for holes, steps, true in batches:
            scores, rows = torch.einsum("bhfg,f->bhg", holes, weights[0]), torch.arange(len(true))
            sums, gold = scores[:, 0], scores.gather(2, true[..., None]).sum()
            for k in range(1, true.shape[1]):
                moves = torch.einsum("bfuv,f->buv", steps[:, k - 1], weights[1])
                sums, gold = (
                    (sums[..., None] + moves).logsumexp(1) + scores[:, k],
                    gold + moves[rows, true[:, k - 1], true[:, k]].sum(),
                )
            total = total + sums.logsumexp(1).sum() - gold
        total.backward()
        return total

    optimiser.step(loss)
    for group, own, values in zip(("gaps", "gap_steps"), names, weights, strict=True):
        write_weights({group: {name: round(value, 2) for name, value in zip(own, values.tolist(), strict=True)}})


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("run", choices=("dev", "tune", "test"))
    parser.add_argument("--locales", type=Path, default=Path("/usr/share/locale"))
    args = parser.parse_args()
    found = {name: catalogue(args.locales, name) for name in (["de/git"] if args.run == "test" else DEV)}
    if args.run == "tune":
        tune(list(found.values()), Aligner.load())
    else:
        print_table(["", "lines", "exact", "but for spaces"], (row(*each, Aligner.load()) for each in found.items()))


if __name__ == "__main__":
    main()
