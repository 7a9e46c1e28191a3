"""Word-level and stem-level alignment of English with Estonian and Hungarian (Wang, Lü and Liu).

As in the paper, only the agglutinative side is stemmed. What is tuned is tuned on the dev split.
"""

from collections.abc import Iterator

from benchmarks import datasets, word_hmm
from benchmarks.common import argument_parser, print_table
from itgtorch import Aligner, Alignment
from itgtorch.corpus.metrics import score_alignments
from itgtorch.tools.granularity import MultiGranularity, Stemmer, WeightedMatrix, tune_mix
from itgtorch.tools.granularity.byproducts import DICTIONARY_THRESHOLD

LANGUAGES = ("et", "hu")
Systems = Iterator[tuple[str, list[Alignment]]]


def mixed(
    data: datasets.Dataset, words: list[WeightedMatrix], stems: list[WeightedMatrix], **fixed: float
) -> list[Alignment]:
    """The test split's links, from the matrices of the dev split followed by the test split."""
    size = len(data.tune)
    mix = tune_mix(data.tune, words[:size], stems[:size], **fixed)
    return [a.interpolate(b, mix.weight).prune(mix.threshold) for a, b in zip(words[size:], stems[size:], strict=True)]


def stemmers(data: datasets.Dataset, language: str) -> dict[str, Stemmer]:
    return {
        label: Stemmer(data.corpus(), target=stems)
        for label, stems in (("Snowball", language), ("unsupervised", "unsupervised"))
    }


def word_hmm_systems(data: datasets.Dataset, language: str) -> Systems:
    pairs, gold = data.corpus(), len(data.tune) + len(data.test)
    yield "words, grow-diag-final-and", list(word_hmm.align(pairs))[-len(data.test) :]
    words = list(map(WeightedMatrix.from_marginals, word_hmm.posteriors(pairs, gold)))
    yield "words, matrix at a tuned threshold", mixed(data, words, words, weight=1)
    for label, stemmer in stemmers(data, language).items():
        stemmed = list(map(stemmer, pairs))
        yield f"{label} stems, grow-diag-final-and", list(word_hmm.align(stemmed))[-len(data.test) :]
        stems = list(map(WeightedMatrix.from_marginals, word_hmm.posteriors(stemmed, gold)))
        yield f"words and {label} stems, λ and threshold tuned", mixed(data, words, stems)
        yield f"words and {label} stems, λ by equation 7", mixed(data, words, stems, alpha=20)


def default_systems(data: datasets.Dataset, language: str) -> Systems:
    pairs, test = data.corpus(), datasets.pairs_of(data.test)
    aligner = Aligner.load().learn(pairs)
    yield "words", aligner.align(test)
    for label, stemmer in stemmers(data, language).items():
        mixer = MultiGranularity(aligner, pairs, stemmer)
        words, stems = mixer.matrices(datasets.pairs_of(data.tune) + test)
        yield f"words and {label} stems, λ = 0.5", mixed(data, words, stems, weight=0.5, threshold=mixer.threshold)
        yield f"words and {label} stems, λ and threshold tuned", mixed(data, words, stems)


def main() -> None:
    args = argument_parser(__doc__).parse_args()
    sets = {language: datasets.load(args.data, language) for language in LANGUAGES}
    for title, systems in (("word HMM", word_hmm_systems), ("default aligner", default_systems)):
        found = {language: dict(systems(data, language)) for language, data in sets.items()}
        rows = {label: [label] for label in found[LANGUAGES[0]]}
        for language, data in sets.items():
            aers = {label: score_alignments(data.test, links).aer for label, links in found[language].items()}
            for label, aer in aers.items():
                rows[label] += [aer, f"{100 * (1 - aer / next(iter(aers.values()))):.1f}%"]
        print_table(
            [title, *(cell for language in LANGUAGES for cell in (f"{language} AER", "lower by"))], rows.values()
        )
    confident = []
    for language, data in sets.items():
        matrices = map(WeightedMatrix.from_alignment, found[language]["words and Snowball stems, λ = 0.5"])
        scores = score_alignments(data.test, [matrix.prune(DICTIONARY_THRESHOLD) for matrix in matrices])
        confident.append([language, scores.precision, scores.recall])
    print_table([f"links at {DICTIONARY_THRESHOLD} or more", "precision", "recall"], confident)


if __name__ == "__main__":
    main()
