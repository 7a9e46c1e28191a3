import json
import random
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from benchmarks.cleaning import KINDS, with_noise
from benchmarks.cleaning_weights import fitted
from itgtorch import Aligner, SentencePair
from itgtorch.cli.main import main
from itgtorch.tools.cleaning import judge
from itgtorch.tools.cleaning.classifier import Classifier, chances
from itgtorch.tools.cleaning.judge import Judge, gaps_in, with_runs
from itgtorch.tools.cleaning.numbers import has_lone_numbers
from itgtorch.tools.cleaning.reasons import FAULTS
from itgtorch.tools.cleaning.text import judged_pair
from itgtorch.tools.cleaning.tokens import BestLinks, Tokens


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def made_up(letters, pairs):
    """Word for word, with a little grammar: a small word comes before each large one."""
    words, rng = random.Random(letters), random.Random(1)

    def spelt(count, size):
        return [
            ("".join(rng.choices("abcdefghi", k=size)), "".join(words.choices(letters, k=size))) for _ in range(count)
        ]

    small, large = spelt(12, 3), spelt(150, 6)
    chosen = (
        [word for _ in range(rng.randint(4, 8)) for word in (rng.choice(small), rng.choice(large))]
        for _ in range(pairs)
    )
    return [SentencePair(*([*side, "."] for side in zip(*each, strict=True))) for each in chosen]


def test_each_kind_of_noise_is_rejected_with_its_reason_and_names_are_kept():
    noisy, kinds = with_noise(made_up("rstuvwxyz", 500), made_up("jklmnopqé", 100))
    names = [SentencePair(each.split(), each.split()) for each in ("Anna Maria Berg", "1990 - 1995", "ISO 9001")]
    verdicts = Judge(Aligner.load(), [*noisy, *names])([*noisy, *names], Classifier.load())
    reasons = [verdict.faults * (verdict.score < 0.5) for verdict in verdicts]
    assert not any(reasons[-3:])
    assert np.mean([bool(reasons[k]) for k in np.flatnonzero(kinds < 0)]) < 0.03
    for number, kind in enumerate(KINDS):
        assert np.mean([kind in reasons[k] for k in np.flatnonzero(kinds == number)]) > 0.6, kind


def phrases(*slots):
    """Every way to fill the slots, in a random order. A slot has choices such as "red=rouge|blue=bleu"."""
    choices = ([choice.split("=") for choice in slot.split("|")] for slot in slots)
    pairs = [tuple(map(" ".join, zip(*chosen, strict=True))) for chosen in product(*choices)]
    return random.Random(0).sample(pairs, len(pairs))


SENTENCES = phrases(
    "The driver=Le chauffeur|My aunt=Ma tante|The teacher=Le professeur|Our doctor=Notre médecin|The town=La ville",
    "carries=transporte|wants=veut|finds=trouve|counts=compte",
    "|".join(f"{number}={number}" for number in range(11, 99, 2)),
    "boxes=boîtes|keys=clés|flowers=fleurs|letters=lettres|candles=bougies|horses=chevaux",
    "in the morning .=dans la matinée .|at the station .=à la gare .|with the family .=avec la famille .",
)[:150]
PRODUCTS = phrases(
    "wool jumper ,=pull laine ,|rain jacket ,=veste pluie ,|hiking boots ,=bottes randonnée ,|scarf ,=écharpe ,",
    "dark grey ,=gris foncé ,|yellow ,=jaune ,|khaki ,=kaki ,|off white ,=blanc cassé ,",
    "quick drying=séchage rapide|slim fit=coupe ajustée|two pockets=deux poches|washable=lavable",
)[:25]


def cleaned(pairs, *options):
    """The record of each pair."""
    Path("in").write_text("".join(f"{source} ||| {target}\n" for source, target in pairs), "utf-8")
    assert main(["clean", "in", "--format", "jsonl", "-o", "out", *options]) == 0
    return [json.loads(line) for line in Path("out").read_text("utf-8").splitlines()]


def test_a_list_of_products_among_sentences_is_no_foreign_language():
    assert all(record["keep"] for record in cleaned(SENTENCES + PRODUCTS))


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("different numbers", lambda source, target: (source, target.replace("1", "4").replace("3", "6", 1))),
        ("swapped", lambda source, target: (target, source)),
    ],
)
def test_a_few_changed_numbers_or_swapped_sides_are_rejected(reason, spoil):
    bad = [spoil(*pair) for pair in SENTENCES[120:] if spoil(*pair) != pair][:4]
    assert [record["reasons"] for record in cleaned(SENTENCES[:120] + bad)] == [[]] * 120 + [[reason]] * 4


def test_the_pairs_after_a_lost_line_are_rejected():
    sources, targets = zip(*SENTENCES, strict=True)
    records = cleaned(zip(sources[:-1], targets[:115] + targets[116:], strict=True))
    kept = [record["keep"] for record in records]
    assert all(kept[:115]) and sum(kept[115:]) <= 1  # by chance, one has the same number, verb and place


def test_neighbours_count_only_where_bad_pairs_stand_together():
    def scores(pattern):
        log_odds = np.full((len(pattern), len(FAULTS)), -9.0)
        log_odds[:, 0] = [{"+": -6, "?": -1, "-": 3}[sign] for sign in pattern]
        return chances(with_runs(log_odds))[pattern.index("?"), 0]

    assert scores("+" * 80 + "-" * 10 + "?" + "-" * 10) < 0.5
    assert scores("-++++" * 20 + "-?-") == pytest.approx(1 / (1 + np.exp(-1)), abs=0.01)


@pytest.mark.parametrize(
    ("source", "target", "lone"),
    [
        ("1,500.25 euros", "1 500,25 Euro", (False, False)),
        ("20000 visitors", "20.000 Besucher", (False, False)),
        ("pages 12, 345", "Seiten 12 und 345", (False, False)),
        ("2019-03-07 at 08:00", "7.3.2019 um 8 Uhr", (False, False)),
        ("in 1984", "١٩٨٤ １９８４年", (False, False)),
        ("3 days", "drei Tage", (True, False)),
        ("10 mg", "100 mg", (True, True)),
    ],
)
def test_numbers_are_compared_whatever_their_spelling(source, target, lone):
    assert has_lone_numbers(*judged_pair(source, target)) == lone


def test_the_score_and_the_users_options_decide():
    source, target = SENTENCES[0]
    odd = [(source, source), (target, source), (source, ""), ("word " * 1001, target), (f" {source[:-2]}.", target)]
    pairs = SENTENCES[:60] + odd + odd[:1]
    scores = [record["score"] for record in cleaned(pairs)]

    def reasons(*options):
        records = cleaned(pairs, *options)
        assert [record["score"] for record in records] == scores
        assert all(record["keep"] != bool(record["reasons"]) for record in records)
        return [",".join(record["reasons"]) for record in records]

    assert reasons("--dedupe") == [""] * 60 + ["copy", "swapped", "empty", "too long", "duplicate", "copy"]
    allowed = reasons("--allow", "copy", "too-long", "--allow", "swapped", "--dedupe")
    assert allowed[60:] == ["", "", "empty", "", "duplicate", "duplicate"]
    for limit in (0, sorted(scores)[30]):
        assert [not each for each in reasons("--min-score", str(limit))] == [score >= limit for score in scores]


def test_a_pair_outside_the_sample_scores_the_same_in_any_batch(monkeypatch):
    monkeypatch.setattr(judge, "SAMPLE", 100)
    pairs = [judged_pair(*pair) for pair in [*SENTENCES, SENTENCES[0][::-1]]]
    judged, classifier = Judge(Aligner.load(), pairs), Classifier.load()
    whole = [verdict.score for verdict in judged(pairs, classifier)]
    parts = [verdict.score for start in (0, 80) for verdict in judged(pairs[start : start + 80], classifier)]
    assert whole == pytest.approx(parts, abs=1e-4) and min(whole[:-1]) > 0.5 > whole[-1]


def test_sums_over_tokens_agree_with_plain_loops():
    rng = np.random.default_rng(0)
    sentences = [rng.choice(list("abcd"), rng.integers(1, 7)).tolist() for _ in range(30)]
    values, counted = [rng.normal(size=len(words)) for words in sentences], rng.random(30) < 0.7
    tokens = Tokens(sentences, sentences, [BestLinks(own, own) for own in values], counted)
    runs = [{(i, j): own[i:j].sum() for j in range(len(own) + 1) for i in range(j + 1)} for own in values]
    at_an_end, anywhere = tokens.best_runs(tokens.linked)
    assert anywhere == pytest.approx([max(own.values()) for own in runs])
    assert at_an_end == pytest.approx(
        [max(x for (i, j), x in own.items() if not i or j == max(own)[1]) for own in runs]
    )
    chosen = [value > 1 for k, own in enumerate(values) if counted[k] for value in own if value > 0]
    assert tokens.corpus_mean(tokens.linked > 1, tokens.linked > 0) == pytest.approx(np.mean(chosen))
    assert tokens.elsewhere(tokens.word).tolist() == [
        sum(other.count(word) for k, other in enumerate(sentences) if counted[k] and k != place)
        for place, words in enumerate(sentences)
        for word in words
    ]


def test_fitting_recovers_known_weights_and_em_a_lower_prior():
    rng, weights = np.random.default_rng(0), {fault: {"x": 0.0, "bias": -30.0} for fault in FAULTS}
    weights["unrelated"] = {"x": 2.0, "bias": -4.0}
    inputs = {"x": rng.normal(1, 1, (30_000, 2)), "bias": np.ones((30_000, 2))}
    log_odds = Classifier(weights, {}, {}).log_odds(inputs)
    is_bad = rng.random(30_000) < chances(log_odds)[:, 1]
    classes = np.eye(1 + len(FAULTS), dtype=bool)[is_bad * 1]
    found = fitted({"unrelated": {"+x": inputs["x"]}}, log_odds, classes, np.ones(30_000))
    assert found["unrelated"] == pytest.approx(weights["unrelated"], rel=0.1)
    classifier = Classifier(weights, dict.fromkeys(FAULTS, 1e-9) | {"unrelated": is_bad.mean()}, {})
    cleaner = ~is_bad | (rng.random(30_000) < 0.3)
    assert classifier.prior_shift(log_odds[cleaner])[0] == pytest.approx(np.log(0.3), abs=0.15)


def test_labse_adds_the_cosine_of_the_sides_as_they_were_written(monkeypatch):
    pairs, seen = [(source.replace(" .", "."), target) for source, target in SENTENCES[:60]], []

    def vectors(texts, device):
        seen.extend(texts)
        return np.array([[0.0, 1.0] if text == pairs[7][0] else [1.0, 0.0] for text in texts])

    monkeypatch.setattr("itgtorch.aligner.sentence_vectors.sentence_vectors", vectors)
    assert [record["keep"] for record in cleaned(pairs, "--encoder", "labse")] == [k != 7 for k in range(60)]
    assert seen == [side for pair in pairs for side in pair]


def test_a_pair_that_is_too_long_takes_little_more_memory_than_its_text():
    cleaned(SENTENCES[:3])  # loads the kernels
    tracemalloc.start()
    records = cleaned([*SENTENCES[:3], ("a b " * 250_000, "c d " * 250_000)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert records[-1]["reasons"] == ["too long"] and peak < 30e6


@pytest.mark.parametrize("pairs", [[], [("", "")], [("only one side", "")], [("the same words", "the same words")]])
def test_a_corpus_may_have_nothing_to_learn_from(pairs):
    assert [record["keep"] for record in cleaned(pairs)] == [False] * len(pairs)


def test_gaps_are_long_runs_of_unlinked_words():
    assert gaps_in(np.array([0.9, 0, 0.9, 0.9, 0.9, 0, 0, 0.5, 0, 0, 0.9, 0.9])) == [range(5, 10)]


GOOD, COPY = ("Anna lives  in Berlin.", "Anna wohnt in Berlin."), ("the house is red", "the house is red")
UNIT = '\n <tu id="é"><tuv lang="en"><seg>{}</seg></tuv><tuv lang="de"><seg>{}</seg></tuv></tu>'


@pytest.mark.parametrize(
    ("head", "record", "tail"),
    [
        ("", "{}|||{}\n", ""),
        ("id\ten\tde\r\n", "7\t{}\t{}\r\n", ""),
        ("en,de,note\n", '"{}",{},"two\nlines"\n', ""),
        ("en,de,note\r\n", '"{}",{},"LF\nand CR LF\r\nand CR\rin a cell"\r\n', ""),
        ("en;de;note\n", '{};{};"two\r\nlines"\n', ""),
        ("", "{}|||{}\r", ""),
        ("", '{{"en":"{}","de":"{}", "n": 1.0}}\n', ""),
        ("<tmx><header/><body>", UNIT, "\n</body></tmx>"),
    ],
)
def test_kept_text_comes_out_as_it_went_in(head, record, tail):
    Path("in").write_bytes((head + "".join(record.format(*pair) for pair in (COPY, GOOD, COPY, GOOD)) + tail).encode())
    assert main("clean in -o kept --rejected rejected".split()) == 0
    assert Path("kept").read_bytes().decode() == head + 2 * record.format(*GOOD) + tail
    assert [line.split("\t")[2:] for line in Path("rejected").read_text().splitlines()] == [["copy", *COPY]] * 2


def test_two_files_and_the_spans_with_no_counterpart(capsys):
    extra = "und zwar schon seit vielen langen Jahren"
    Path("en").write_text(f"{COPY[0]}\n{GOOD[0]}\nAnna Berg, Paris 1990\n")
    Path("de").write_text(f"{COPY[1]}\n{GOOD[1]}\nAnna Berg, Paris 1990 {extra}\n")
    assert main("clean en de -o kept.en --target-output kept.de".split()) == 0
    assert tuple(Path(f"kept.{side}").read_text().splitlines()[0] for side in ("en", "de")) == GOOD
    assert main("clean en de --format jsonl".split()) == 0
    copy, good, longer = map(json.loads, capsys.readouterr().out.splitlines())
    assert (copy["keep"], copy["reasons"], good["keep"], good["reasons"]) == (False, ["copy"], True, [])
    [gap] = longer["target_unmatched"]
    assert longer["target"][gap["start"] : gap["end"]] == gap["text"] and "schon seit vielen" in gap["text"]
    assert longer["source_coverage"] > longer["target_coverage"] and not longer["source_unmatched"]


@pytest.mark.parametrize(
    ("options", "is_written"),
    [
        ("pairs -o kept.tmx", False),
        ("pairs -o kept.tsv.gz", False),
        ("table -o kept.csv", False),
        ("table -o kept.tsv --rejected rejected.csv", False),
        ("table -o kept.tsv --format jsonl", False),
        ("en de -o kept.en --target-output kept.jsonl", False),
        ("en de -o kept.jsonl", True),
    ],
)
def test_an_output_is_what_its_name_says_or_is_refused(options, is_written, capsys):
    files = {"pairs": " ||| ".join(GOOD), "table": "\t".join(GOOD), "en": GOOD[0], "de": GOOD[1]}
    for name, line in files.items():
        Path(name).write_text(line + "\n")
    assert (main(["clean", *options.split()]) == 0) == is_written
    if is_written:
        assert json.loads(Path("kept.jsonl").read_text()) == {"source": GOOD[0], "target": GOOD[1]}
    else:
        assert "the name ends in" in capsys.readouterr().err and {path.name for path in Path().iterdir()} == {*files}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_if_one_output_fails_no_other_is_replaced():
    Path("en").write_text(f"{COPY[0]}\n{GOOD[0]}\n")
    Path("de").write_text(f"{COPY[1]}\n{GOOD[1]}\n")
    Path("kept.de").write_text("old\n")
    assert main("clean en de -o /dev/full --target-output kept.de --rejected rejected".split()) == 1
    assert Path("kept.de").read_text() == "old\n" and not Path("rejected").exists()
