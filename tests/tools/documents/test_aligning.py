import itertools
import json
import math
import random
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import itgtorch
from itgtorch.cli.main import main
from itgtorch.corpus.groups import Group, score_groups
from itgtorch.corpus.pairs import Corpus
from itgtorch.tools.documents import aligning, lattice, reordering, timing, vectors, weights
from itgtorch.tools.documents.document import Boundary, DocumentSide


def made_up(seed, sentences=160, joined=0.1):
    """A document, its translation with some sentences joined, and the true groups."""
    words, rng = random.Random(0), random.Random(seed)
    vocabulary = [
        ["".join(words.choices(letters, k=words.randint(3, 8))) for letters in ("abcdefghi", "rstuvwxyz")]
        for _ in range(400)
    ]
    vocabulary += [[str(number)] * 2 for number in rng.sample(range(10_000), 200)]
    source, target, gold = [], [], []
    for _ in range(sentences):
        chosen = [rng.choice(vocabulary[: rng.choice([30, 600])]) for _ in range(rng.randint(4, 18))]
        ours, theirs = (
            " ".join(side).capitalize() + "!" for side in zip(rng.choice(vocabulary[:400]), *chosen, strict=True)
        )
        if gold and len(gold[-1].source) < 2 and rng.random() < joined:
            target[-1] = f"{target[-1][:-1]}, {theirs.lower()}"
            gold[-1].source.append(len(source))
        else:
            gold.append(Group([len(source)], [len(target)]))
            target.append(theirs)
        source.append(ours)
    return source, target, gold


def aligned(source, target):
    [groups] = itgtorch.align_documents([(source, target)])
    for side, sentences in enumerate((source, target)):
        assert sorted(number for group in groups for number in group[side]) == list(range(len(sentences)))
    assert all(max(map(len, group[:2])) <= 4 and 0 <= group.confidence <= 1 for group in groups)
    return groups


def test_parts_that_have_changed_places_and_a_missing_chapter():
    source, target, gold = made_up(1, 240)
    order = [*range(120, len(target)), *range(50), *range(80, 120)]
    places = {old: new for new, old in enumerate(order)}
    moved = [Group(own, [places[j]]) for own, [j], _ in gold if j in places]
    moved += [Group([i], []) for own, [j], _ in gold if j not in places for i in own]
    assert score_groups([(moved, aligned(source, [target[j] for j in order]))]).f1 > 95


def test_a_few_sentences_that_have_moved_in_a_long_document_are_paired_and_stray_ones_are_not():
    source, target, _ = made_up(1, 200, joined=0)
    order = [*range(60), *range(63, 90), *range(60, 63), *range(90, 200)]
    groups = aligned(source + made_up(5, 4)[0], made_up(6, 4)[1] + [target[j] for j in order])
    found = {group.source[0]: group.target for group in groups if group.source}
    assert [found[i] for i in range(60, 63)] == [[j + len(made_up(6, 4)[1])] for j in range(87, 90)]
    assert not any(found.get(i) for i in range(201, 204))


@pytest.mark.parametrize("cuts", [(0, 0, 20), (0, 20, 40), (8, 22, 32)])
def test_moved_parts_of_a_short_document_that_shares_no_word(cuts):
    source, target, gold = made_up(3, 48)
    target = [sentence.translate(str.maketrans("0123456789", "klmnopqjäö")) for sentence in target]
    first, middle, last = cuts
    order = [*range(first), *range(middle, last), *range(first, middle), *range(last, len(target))]
    moved = [Group(own, [order.index(j)]) for own, [j], _ in gold]
    document = aligning.DocumentPair(DocumentSide(source), DocumentSide([target[j] for j in order]))
    aligning.search_documents([document], itgtorch.Aligner.load())
    found = [
        Group(list(range(i, i + a)), document.order[j : j + b].tolist())
        for i, j, a, b, _ in zip(*document.likely.best(), strict=True)
    ]
    assert score_groups([(moved, found)]).f1 > 85


@pytest.mark.parametrize("joined", [0.0, 0.6])
def test_the_shapes_of_groups_are_learned_from_the_document(joined):
    source, target, gold = made_up(4, 140, joined)
    document = aligning.DocumentPair(DocumentSide(source), DocumentSide(target))
    shapes = aligning.search_documents([document], itgtorch.Aligner.load())[1].shapes
    assert shapes[1, 0] == pytest.approx(np.mean([len(group.source) == 2 for group in gold]), abs=0.15)
    assert score_groups([(gold, document.groups())]).f1 > 95


def test_an_order_is_scored_by_its_best_path():
    rng, n, order = np.random.default_rng(0), 3, [2, 3, 4, 0, 1]
    table, alone = rng.normal(size=(n, 5, 4, 4)) - 2, np.array([[-2.0, -0.5], [-1.5, -0.3]])

    def best(i, j, last):
        scores = [0.0] * ((i, j) == (n, 5))
        for a, b in itertools.product(range(n - i + 1), range(min(5 - j, 4) + 1)):
            if a and b and order[j + b - 1] - order[j] == b - 1:
                scores.append(table[i, order[j], a - 1, b - 1] + best(i + a, j + b, None))
            elif a + b == 1:
                scores.append(alone[b, int(last == b)] + best(i + a, j + b, b))
        return max(scores)

    assert reordering._best_score(table, alone, np.array([[2, 5], [0, 2]])) == pytest.approx(best(0, 0, None))


def test_the_clock_follows_another_frame_rate_and_a_cut():
    starts = np.random.default_rng(0).uniform(2, 9, 200).cumsum()
    source = np.stack([starts, starts + 1.5], 1)
    target = source * 25 / 24 + 7 + 40 * (np.arange(200) > 120)[:, None]
    i = np.arange(200)
    clock = timing.Clock.fitted(source, target, i, np.where(i % 10 == 4, i + 1, i))
    assert np.mean(np.abs(clock.source - target) < 0.01) > 0.98


def test_times_show_to_which_neighbour_an_untranslated_word_belongs():
    source = [text for n in range(12) for text in (f"Gate {2 * n} is open.", "Oh.", f"Gate {2 * n + 1} is open.")]
    groups = [own for n in range(12) for own in np.split(np.arange(3 * n, 3 * n + 3), [1 + (n % 3 > 0)])]
    times = [(4.0 * k, 4.0 * k + 2) for k in range(36)]
    target = [f"Tor {n} ist offen." for n in range(24)]
    later = [(times[own[0]][0] + 30, times[own[-1]][1] + 30) for own in groups]
    document = aligning.DocumentPair(DocumentSide(source, None, times), DocumentSide(target, None, later))
    aligning.search_documents([document], itgtorch.Aligner.load())
    assert document.likely.best().a.tolist() == list(map(len, groups))


def test_sentence_vectors_pair_what_nothing_else_can_and_each_text_is_embedded_once(monkeypatch):
    source, target = ([f"{letter * 3} {letter * 5}." for letter in letters] for letters in ("abcdefgha", "qrstuvwxq"))
    meanings, asked = dict(zip("abcdefghqrstuvwx", [*range(8)] * 2, strict=True)), []

    def embed(texts, device):
        asked.extend(texts)
        sums = np.array([np.bincount([meanings[word[0]] for word in text.split()], minlength=8) for text in texts])
        return (sums / np.linalg.norm(sums, axis=1, keepdims=True)).astype(np.float32)

    monkeypatch.setattr(aligning, "has_sentence_vectors", lambda encoder: True)
    monkeypatch.setattr(vectors, "sentence_vectors", embed)
    del target[5]
    groups = [group for group in aligned(source, target) if group.target and group.confidence > 0.5]
    assert [group.source for group in groups] == [[k] for k in (0, 1, 2, 3, 4, 6, 7, 8)]
    assert len(set(asked)) == len(asked) and {*source, *target} <= set(asked)


def test_the_vector_of_a_whole_group_overrules_the_sum_of_its_sentences(monkeypatch):
    """The middle sentence is as like one side as the other. Only its text with a neighbour shows where it belongs."""
    source, target = ["Aaa bbb.", "Ccc ddd.", "Eee fff."], ["Qqq rrr sss.", "Ttt uuu vvv."]
    monkeypatch.setattr(aligning, "has_sentence_vectors", lambda encoder: True)
    for side, expected in enumerate(([[0, 1], [2]], [[0], [1, 2]])):
        meanings = {source[0]: [2, 0, 1], source[1]: [1, 1, 0], source[2]: [0, 2, 1]}
        meanings |= {target[0]: [1, 0, 0], target[1]: [0, 1, 0]}
        meanings[" ".join(source[side : side + 2])] = meanings[target[side]]

        def embed(texts, device, meanings=meanings):
            found = np.array([meanings.get(text, [1, 1, 2]) for text in texts], np.float32)
            return found / np.linalg.norm(found, axis=1, keepdims=True)

        monkeypatch.setattr(vectors, "sentence_vectors", embed)
        assert [group.source for group in aligned(source, target)] == expected


def test_no_group_goes_on_past_a_heading():
    source, target, gold = made_up(1, 40)
    [first, _] = next(group.source for group in gold if len(group.source) == 2)
    for boundary, size in ((Boundary.PARAGRAPH, 2), (Boundary.STANDALONE, 1)):
        boundaries = [boundary if k == first else Boundary.SENTENCE for k in range(len(source))]
        document = aligning.DocumentPair(DocumentSide(source, boundaries), DocumentSide(target))
        aligning.search_documents([document], itgtorch.Aligner.load())
        assert next(len(group.source) for group in document.groups() if first in group.source) == size


def test_weights_of_a_later_format_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(weights, "PATH", tmp_path / "sentences.json")
    weights.PATH.write_text('{"format_version": 2}')
    with pytest.raises(itgtorch.InputError, match="format 2"):
        weights.shipped_weights.__wrapped__()


def test_unrelated_documents_give_a_warning_and_no_confident_group(caplog):
    assert max(group.confidence for group in aligned(made_up(1)[0], made_up(2)[1])) < 0.5
    assert "seem unrelated" in caplog.text


@pytest.mark.parametrize(("source", "target"), [([], []), (["A."], []), (["", "Anna.", " "], ["Anna."] * 9)])
def test_tiny_documents(source, target):
    aligned(source, target)


def test_the_probabilities_of_groups_are_those_of_all_paths():
    rng, n, m = np.random.default_rng(0), 3, 4
    band = lattice.Band.around(np.array([0, n]), np.array([0, m]), 9, 9)
    spans, lengths = (tuple(rng.normal(size=(size, 4)) for size in (n, m)) for _ in range(2))
    endings, evidence = (np.zeros(n, np.int64), np.zeros(m, np.int64)), rng.normal(size=(2, band.starts[-1], 4))
    shapes, alone = rng.normal(size=(4, 4)), rng.normal(size=(2, 2))
    whole, evidence = rng.normal(size=(band.starts[-1], 4, 4)).astype(np.float32), evidence.astype(np.float32)
    scores = lattice.GroupScores(
        shapes, alone, spans, lengths, np.ones((n, 4)), 0.0, endings, np.zeros((1, 1)), evidence, whole
    )

    def paths(i, j, last):
        if (i, j) == (n, m):
            yield 0.0, []
        for a, b in itertools.product(range(n - i + 1), range(m - j + 1)):
            if a and b:
                step, score = 0, shapes[a - 1, b - 1] + spans[0][i, a - 1] + spans[1][j, b - 1]
                score += whole[i * (m + 1) + j, a - 1, b - 1]
                score += sum(evidence[0, (i + k) * (m + 1) + j, b - 1] for k in range(a))
                score += sum(evidence[1, i * (m + 1) + j + k, a - 1] for k in range(b))
            elif a + b == 1:
                step = 1 if a else 2
                score = alone[step - 1, int(last == step)] - 5.0 * (last > step)
            else:
                continue
            yield from ((score + rest, [(i, j, a, b), *groups]) for rest, groups in paths(i + a, j + b, step))

    every = list(paths(0, 0, 0))
    total, likely = sum(math.exp(score) for score, _ in every), lattice.likely_groups(band, scores)[0]
    assert len(likely.i) > 10
    for *group, probability in zip(*likely, strict=True):
        assert probability == pytest.approx(
            sum(math.exp(s) for s, own in every if tuple(group) in own) / total, abs=1e-5
        )


def test_the_command_on_folders_in_every_format(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    documents = {"a": made_up(1, 60), "b": made_up(2, 60)}
    for side, language in enumerate(("en", "de")):
        Path(language).mkdir()
        for name, document in documents.items():
            Path(f"{language}/{name}.{language}.txt").write_text(" ".join(document[side]) + " A & <B>\x0b!\n")
    Path("en/alone.en.txt").write_text("Alone.")
    Path("gold").write_text(
        "".join(f"# {name}\n" + "".join(f"{g}\n" for g in own[2]) for name, own in documents.items())
    )
    for name, options in {"pairs": "", "m.tmx": "", "g.jsonl": "", "groups": "--format groups"}.items():
        assert main(f"sentences en de --split -o {name} {options}".split()) == 0
    assert "en/alone.en.txt" in capsys.readouterr().err
    records = [json.loads(line) for line in Path("g.jsonl").read_text().split("\n")[:-1]]
    texts = [(each["source_text"].split(), each["target_text"].split()) for each in records if each["links"]]
    assert (
        [tuple(pair) for pair in Corpus("m.tmx")][:40] == texts[:40] == [tuple(pair) for pair in Corpus("pairs")][:40]
    )
    assert ElementTree.parse("m.tmx").find("header").get("srclang") == "en"
    (start, end), *_ = records[5]["source_spans"]
    assert records[5]["source_text"].startswith(Path("en/a.en.txt").read_text()[start:end])
    for name in ("groups", "g.jsonl"):
        assert main(["eval", "gold", name, "--json"]) == 0 and json.loads(capsys.readouterr().out)["f1"] > 90
    assert main(["view", "g.jsonl", "--gold", "gold"]) == 0
    assert (page := capsys.readouterr().out).count("<tr") == len(records) and "A &amp; &lt;B&gt;" in page
    assert main(["sentences", "en/a.en.txt", "de/a.de.txt"]) == 0 and "--split" in capsys.readouterr().err
    assert main(["align", "en/alone.en.txt", "pairs"]) == 1 and "itgtorch sentences" in capsys.readouterr().err
