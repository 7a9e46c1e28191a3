"""Fit the weights of `clean` again, and write them to the package.

They are fitted to people's verdicts on ParaCrawl's dev sets, and to made-up faults in freely licensed text. A verdict
names no single fault, so its likelihood is the sum over the faults that it may stand for.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from benchmarks.common import argument_parser
from benchmarks.paracrawl import GOOD, Evaluation, evaluations
from benchmarks.spoiling import spoiled_corpora
from itgtorch import Aligner
from itgtorch.aligner.sentence_vectors import sentence_vectors
from itgtorch.tools.cleaning.classifier import BIAS, FORMAT_VERSION, WEIGHTS, Classifier, Weights, chances, inputs_of
from itgtorch.tools.cleaning.judge import Judge, adapted_log_odds, cosines_of
from itgtorch.tools.cleaning.reasons import FAULTS

# What each fault reads, with the sign of its weight. Free weights gain little, and fail on text of other kinds.
INPUTS = {
    "unrelated": "-coverage -other_coverage -confirmed +unconfirmed +other_unconfirmed +lost_names +length_mismatch "
    "+lone_number +fluency +opposite_spelling +strange_spelling +untranslated_run",
    "cut short": "-longer +coverage +other_worst_miss +other_end_gap +other_end_gap_letters +no_stop +no_capital",
    "extra text": "+longer +other_coverage +worst_miss +end_gap +end_gap_letters +inner_stop",
    "shuffled": "-fluency -monotony -other_monotony +stop_differs +inner_stop +no_capital",
    "wrong language": "+strange_spelling -other_strange_spelling -frequent_words +other_frequent_words "
    "+opposite_spelling +other_fluency +other_unconfirmed +lost_names",
    "partial copy": "+untranslated_run +other_untranslated +opposite_words +untranslated_end +other_untranslated_end",
    "different numbers": "+changed_number",
    "swapped": "+mostly_opposite +other_mostly_opposite",
}
REVISED = ("unrelated", "cut short", "extra text")  # sentence vectors say nothing of order, language or copying
MEANINGS = {
    **dict.fromkeys((*GOOD, None), ("good",)),
    "A": ("unrelated", "cut short", "extra text", "different numbers"),
    "L": ("wrong language", "partial copy", "swapped"),
    **{fault: (fault,) for fault in FAULTS},
}
SET_WEIGHT, BAD_SHARE = 900, 0.13  # a set of verdicts counts as so many pairs, of which this share is bad
MADE_UP_WEIGHT, MADE_UP_SIZE = 0.6, 300  # of a pair; past that size, a corpus's weight grows as its square root
COSINE_PAIRS, COSINE_WEIGHT = 50, 100  # good pairs of each set and as many bad ones, and what they count as together


def possible_classes(labels: Sequence[str | None]) -> np.ndarray:
    """[pair, class], where class 0 is a translation. A pair with another verdict has none."""
    return np.array([[name in MEANINGS.get(label, ()) for name in ("good", *FAULTS)] for label in labels])


def verdict_weights(classes: np.ndarray, total: float) -> np.ndarray:
    is_good = classes[:, 0]
    return total * np.where(is_good, (1 - BAD_SHARE) / is_good.sum(), BAD_SHARE / (~is_good).sum())


def fitted(
    inputs: dict[str, dict[str, np.ndarray]], offsets: np.ndarray, classes: np.ndarray, weights: np.ndarray
) -> Weights:
    """Maximum likelihood, with a standard normal prior on the weights of the standardised inputs.

    `inputs` are [pair, side], by fault and by signed name. A fault that has none keeps its `offsets` as log-odds.
    """
    terms = [(fault, name) for fault, own in inputs.items() for name in (*own, f" {BIAS}")]
    shape = next(iter(inputs[terms[0][0]].values())).shape
    columns = np.stack([inputs[fault].get(name, np.ones(shape)) for fault, name in terms], 2)
    is_free = np.array([name[0] == " " for _, name in terms])
    means, scales = np.where(is_free, 0, columns.mean((0, 1))), np.where(is_free, 1, columns.std((0, 1)))
    columns, owners = (columns - means) / scales, np.array([[fault == each for each in FAULTS] for fault, _ in terms])
    is_fitted = owners.any(0)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        by_side = (columns.reshape(-1, len(terms)) @ (values[:, None] * owners)).reshape(*shape, -1)
        log_odds = np.pad(np.where(is_fitted, np.logaddexp.reduce(by_side, 1), offsets), ((0, 0), (1, 0)))
        possible = np.where(classes, log_odds, -np.inf)
        errors = weights[:, None] * (softmax(log_odds, 1) - softmax(possible, 1))
        by_term = np.tensordot(columns, errors[:, None, 1:] * softmax(by_side, 1), ((0, 1), (0, 1)))
        likelihood = weights @ (logsumexp(possible, 1) - logsumexp(log_odds, 1))
        return ~is_free @ values**2 / 2 - likelihood, by_term[owners] + ~is_free * values

    bounds = [{"+": (0, None), "-": (None, 0), " ": (None, None)}[name[0]] for _, name in terms]
    values = minimize(loss, -4.0 * is_free, jac=True, bounds=bounds, options={"ftol": 1e-7, "maxcor": 30}).x / scales
    values -= is_free * (owners @ ((values * means) @ owners))
    found = list(zip(terms, values.round(4).tolist(), strict=True))
    return {fault: {name[1:]: value for (owner, name), value in found if owner == fault} for fault in inputs}


def without_vectors(judged: list[tuple[Evaluation, Judge]], data: Path) -> Classifier:
    corpora = [(judge, each.pairs, each.verdicts.tolist(), True) for each, judge in judged]
    corpora += [(Judge(Aligner.load(), pairs), pairs, faults, False) for pairs, faults in spoiled_corpora(data)]
    parts = []
    for judge, pairs, labels, by_people in corpora:
        features, classes = judge.features(pairs)[1], possible_classes(labels)
        used = classes.any(1) & ~features.is_copy
        made_up = np.full(used.sum(), MADE_UP_WEIGHT * min(MADE_UP_SIZE / len(pairs), 1) ** 0.5)
        weights = verdict_weights(classes[used], SET_WEIGHT) if by_people else made_up
        parts.append((features.values[used], classes[used], weights))
    values, classes, weights = map(np.concatenate, zip(*parts, strict=True))
    inputs = inputs_of(features.names, values)
    chosen = {fault: {name: inputs[name[1:]] for name in names.split()} for fault, names in INPUTS.items()}
    classifier = Classifier(fitted(chosen, np.zeros(len(FAULTS)), classes, weights), {}, {})
    shares = np.average(chances(classifier.log_odds(inputs)), 0, weights)[1:]
    return replace(classifier, shares=dict(zip(FAULTS, shares.round(4).tolist(), strict=True)))


def with_vectors(classifier: Classifier, judged: list[tuple[Evaluation, Judge]]) -> Classifier:
    parts = []
    for each, judge in judged:
        places = np.concatenate(each.scored(COSINE_PAIRS))
        pairs = [each.pairs[place] for place in places]
        sample, features, _ = judge.features(pairs)
        used = ~features.is_copy
        log_odds, cosines = adapted_log_odds(classifier, sample, features), cosines_of(pairs, sentence_vectors)
        classes = possible_classes(each.verdicts[places[used]].tolist())
        parts.append((log_odds[used], cosines[used], classes, verdict_weights(classes, COSINE_WEIGHT)))
    log_odds, cosines, classes, weights = map(np.concatenate, zip(*parts, strict=True))
    inputs = {
        fault: {"+log_odds": log_odds[:, [FAULTS.index(fault)]], "-cosine": cosines[:, None]} for fault in REVISED
    }
    return replace(classifier, with_cosine=fitted(inputs, log_odds, classes, weights))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    args = parser.parse_args()
    judged = [(each, Judge(Aligner.load(), each.pairs)) for each in evaluations(args.data, "dev")]
    classifier = with_vectors(without_vectors(judged, args.data), judged)
    args.output.write_text(json.dumps({"format_version": FORMAT_VERSION, **asdict(classifier)}, indent=2) + "\n")


if __name__ == "__main__":
    main()
