"""The pruned chart is a subset of the whole one, the same for every query, and affordable at any length."""

from math import inf

import numpy as np
import pytest
import torch

from itgtorch import ITG
from itgtorch.chart import expected_terminals, memory
from itgtorch.chart.backends.cpu.backend import CpuBackend
from itgtorch.chart.host.arrays import as_arrays
from itgtorch.chart.host.pair import chart_nanoseconds
from itgtorch.chart.links import total_score
from itgtorch.chart.pruning import cuts, feasible, pruned
from itgtorch.chart.question import Question
from itgtorch.chart.scores import Counts
from tests.chart.scoring import BLOCKS, assert_counts_close, cpu, distribution, planted_links, random_scores

BEAM = 10.0
SMALL = [(4, 4), (5, 4), (3, 6), (5, 5), (2, 2), (0, 2), (1, 4), (6, 2)]


@pytest.fixture
def cut_small_pairs(monkeypatch):
    """With this, a beam of 0 cuts pairs that are short enough to enumerate into pieces several deep."""
    monkeypatch.setattr(cuts, "QUICKEST_CUT", chart_nanoseconds(3, 3))


@pytest.mark.parametrize(("scale", "forbidden", "beam"), [(1, 0, 0.0), (3, 0, 5.0), (2, 0.5, 0.0), (300, 0, 0.0)])
def test_the_aligner_gets_from_arrays_what_itg_gets_from_tensors(cut_small_pairs, scale, forbidden, beam):
    scores = random_scores([(4, 4), (9, 12), (1, 4), (6, 1), (20, 17)], scale, forbidden, blocks=[(1, 2), (2, 1)])
    scores = scores.with_parts(part.float() for part in scores.parts)._replace(unlinked=scores.unlinked.float())
    nulls = [part.clamp(min=-500) for part in scores.parts[1:3]]
    scores = scores.with_parts([scores.terminals, *nulls, torch.full((5,), 0.5), torch.full((5,), -1.0)])
    expected, (counts, exact) = cpu.inside_outside(scores, beam), expected_terminals(as_arrays(scores), "auto", beam)
    assert np.array_equal(counts, expected.counts.terminals) and exact.tolist() == expected.exact.tolist()
    assert not exact.all()


def derivations(best, pair):
    found = best.scores[:, pair] > -inf
    assert not found[-1], "k must cover the whole chart"
    flat = best.counts.terminals[found, pair].flatten(1).numpy().astype(bool)
    by_links = dict(zip(map(bytes, flat), best.scores[found, pair].tolist(), strict=True))
    assert len(by_links) == len(flat)
    return by_links


@pytest.mark.parametrize(("scale", "forbidden"), [(1, 0), (0, 0), (1e3, 0), (2, 0.3), (2, 0.6)])
def test_every_query_sees_one_subset_of_the_derivations(cut_small_pairs, scale, forbidden):
    scores = random_scores(SMALL, scale, forbidden, blocks=[(1, 2), (2, 1)], dtype=torch.float64)
    sums, kept, every = cpu.inside_outside(scores, 0.0), cpu.kbest(scores, 9000, 0.0), cpu.kbest(scores, 9000)
    assert not sums.exact.all() and torch.equal(sums.exact, kept.exact)
    for pair in range(len(SMALL)):
        ours, theirs = derivations(kept, pair), derivations(every, pair)
        assert ours == pytest.approx({links: theirs[links] for links in ours})
        assert bool(ours) == bool(theirs)
        assert len(ours) == len(theirs) or not sums.exact[pair]
    assert (kept.scores[1:] <= kept.scores[:-1] + 1e-9).all()
    torch.testing.assert_close(total_score(kept.counts, scores.parts), kept.scores.nan_to_num(neginf=0))
    torch.testing.assert_close(kept.scores.logsumexp(0), sums.log_partition)
    posterior = kept.scores.softmax(0).nan_to_num(0)
    assert_counts_close(
        sums.counts, Counts(*(torch.einsum("kb,kb...->b...", posterior, part) for part in kept.counts)), 1e-9
    )
    for k in (1, 7):
        torch.testing.assert_close(cpu.kbest(scores, k, 0.0).scores, kept.scores[:k])
    drawn = cpu.sample(scores, 4000, 0, 0.0)
    assert_counts_close(Counts(*(part.mean(0) for part in drawn)), sums.counts, 0.05)
    assert not drawn.terminals[:, sums.counts.terminals == 0].any() or scale > 100


@pytest.mark.parametrize(("scale", "forbidden"), [(1, 0), (30, 0), (2, 0.3), (2, 0.6)])
def test_second_derivatives_are_those_of_the_derivations_kept(cut_small_pairs, scale, forbidden):
    scores = random_scores(SMALL, scale, forbidden, blocks=[(1, 2), (2, 1)], dtype=torch.float64)
    kept, expected = cpu.kbest(scores, 9000, 0.0), cpu.inside_outside(scores, 0.0).counts
    assert not kept.exact.all()
    # The gradient of log(counts), which spans many orders of magnitude.
    direction = Counts(*(torch.where(count > 1e-12, 1 / count, 0) for count in expected))
    posterior, along = kept.scores.softmax(0).nan_to_num(0), total_score(kept.counts, direction)
    centred = posterior * (along - (posterior * along).sum(0))
    covariance = Counts(*(torch.einsum("kb,kb...->b...", centred, part) for part in kept.counts))
    found = cpu.engine(scores, 0.0).answer(Question("covariance", 1, direction), scores).counts
    assert_counts_close(found.mapped(lambda count: count[0]), covariance, 1e-8)


def test_a_loss_on_the_marginals_of_a_long_pair_has_their_gradient(monkeypatch):
    link, planted = planted_links(300, hit=1.0, miss=-7.0)
    link, found, cut = link.double().requires_grad_(), [], pruned.Pruned._chosen_cuts
    # The least change can tip a tie between two cuts, so the first cuts stay.
    monkeypatch.setattr(pruned.Pruned, "_chosen_cuts", lambda *arguments: found.append(cut(*arguments)) or found[0])

    def loss(scores):
        return -ITG(scores, beam=8.0).marginals[planted][::7].log().sum()

    (gradient,), step = torch.autograd.grad(loss(link), link), 1e-6 * torch.randn_like(link)
    with torch.no_grad():
        torch.testing.assert_close(
            (gradient * step).sum(), (loss(link + step) - loss(link - step)) / 2, atol=0, rtol=1e-5
        )


def test_a_wider_beam_keeps_more_until_it_keeps_everything():
    scores = random_scores([(22, 25), (30, 18), (5, 6)], 2.0)
    results = [cpu.inside_outside(scores, beam) for beam in (0.0, 6.0, 8.0, 10.0, 12.0, 20.0, 1e9)]
    totals = torch.stack([result.log_partition for result in results])
    assert (totals[1:] >= totals[:-1] - 1e-4).all() and (totals[0, :2] < totals[-1, :2] - 1).all()
    assert results[0].exact.tolist() == [False, False, True] and results[-1].exact.all()
    assert torch.equal(totals[-1], cpu.inside_outside(scores).log_partition)


def test_a_pair_is_cut_the_same_alone_and_in_a_batch():
    lengths = [(70, 60), (9, 9), (30, 80), (0, 50)]
    scores = random_scores(lengths)
    together = cpu.inside_outside(scores, 7.0)
    for pair, (n, m) in enumerate(lengths[:3]):
        alone = cpu.inside_outside(scores.mapped(lambda field, pair=pair: field[pair : pair + 1]).cropped(n, m), 7.0)
        assert alone.log_partition[0] == together.log_partition[pair]
        assert torch.equal(alone.counts.terminals[0], together.counts.terminals[pair, :, :n, :m])


def test_peaked_scores_lose_little():
    scores = ITG(torch.cat([planted_links(32, seed=seed)[0] for seed in range(4)])).scores
    kept, every = cpu.inside_outside(scores, BEAM), cpu.inside_outside(scores)
    assert not kept.exact.any()
    assert (every.log_partition - kept.log_partition).max() < 0.02
    assert_counts_close(kept.counts, every.counts, 0.02)


@pytest.mark.parametrize(
    ("words", "scale", "miss", "null"), [(1000, 1, -8, 0), (150, 1e4, -8, 0), (150, 1, -inf, -inf)]
)
def test_inversions_of_any_length_are_found(words, scale, miss, null):
    link, planted = planted_links(words, miss=miss)
    dist = ITG(link * scale, torch.full((1, words), float(null)), torch.full((1, words), float(null)), beam=BEAM)
    assert torch.equal(dist.argmax > 0, planted) and torch.equal(dist.marginals > 0.5, planted)


@pytest.mark.parametrize("scale", [0, 1])
@pytest.mark.parametrize("null", [-inf, -1e4])
def test_forbidden_nulls_leave_a_parse(scale, null):
    link = scale * torch.randn(1, 120, 120, generator=torch.Generator().manual_seed(0))
    dist = ITG(link, torch.full((1, 120), null), torch.full((1, 120), null), beam=8.0)
    assert dist.argmax.sum() == 120 and dist.log_partition >= dist.max
    torch.testing.assert_close(dist.marginals.sum(1), torch.ones(1, 120), atol=1e-4, rtol=0)


@pytest.mark.parametrize("strict", ["source", "target", "both", "some"])
def test_the_search_for_any_derivation_agrees_with_the_whole_chart(strict):
    found = set()
    for seed in range(150):
        n, m = 4 + seed % 7, 4 + seed % 7 + {"source": 2, "target": -1}.get(strict, 0)
        scores = random_scores([(n, m)], forbidden=0.5 + seed / 400, blocks=BLOCKS[: seed % 3], seed=seed)
        scores = scores._replace(straight=torch.zeros(1), inverted=torch.zeros(1))
        if strict != "some":
            scores.source_null.fill_(0 if strict == "target" else -inf)
            scores.target_null.fill_(0 if strict == "source" else -inf)
        allowed, *nulls = (part[0].numpy() > -inf for part in scores[:3])
        links = feasible.some_links(allowed, np.array(scores.shapes), *nulls)
        whole_chart = distribution(scores, "cpu")
        derivable = bool(whole_chart.max > -inf)
        assert feasible.words_add_up(allowed, np.array(scores.shapes), *nulls) or not derivable
        if links is not None:
            assert whole_chart.log_prob(torch.from_numpy(links.copy())[None].double()) > -inf
        elif feasible.search_is_complete(allowed, *nulls):
            assert not derivable
        found.add(links is not None)
    assert found == {True, False}


@pytest.mark.parametrize(("n", "m", "free"), [(200, 200, None), (120, 123, 1), (123, 120, 0)])
def test_a_parse_is_left_where_no_monotone_derivation_is_and_no_score_shows_the_way(n, m, free):
    barred = torch.rand(1, n, m, generator=torch.Generator().manual_seed(0)) < 0.5
    barred[0, :9, :4] = True
    nulls = [torch.full((1, length), 0.0 if side == free else -inf) for side, length in enumerate((n, m))]
    dist = ITG(torch.zeros(1, n, m).masked_fill(barred, -inf), *nulls, beam=8.0)
    assert dist.argmax.sum() == min(n, m) and -inf < dist.log_prob(dist.argmax) < 0 and not dist.exact


def test_a_long_pair_with_no_derivation_is_known_to_have_none():
    link = torch.zeros(3, 120, 120)
    link[0, :4], link[0, :, :4] = -inf, -inf
    link[0, range(4), [1, 3, 0, 2]] = 0  # inside-out
    link[1, 50] = -inf
    null = torch.full((3, 120), -inf)
    dist = ITG(link, null, null, target_lengths=[120, 120, 119], beam=8.0)
    assert dist.log_partition.tolist() == [-inf] * 3 and dist.exact.all() and not dist.marginals.any()


@pytest.mark.parametrize("rule", ["straight", "inverted"])
def test_a_forbidden_rule_leaves_a_parse_if_there_is_one(monkeypatch, cut_small_pairs, rule):
    for module in (cuts, pruned):
        monkeypatch.setattr(module, "SLOWEST", cuts.QUICKEST_CUT)
    link, null = torch.zeros(1, 12, 12), torch.full((1, 12), -inf)
    link[0, 3, 3] = -inf  # so that no derivation is monotone, and one has only inversions
    dist = ITG(link, null, null, beam=0.0, **{rule: -inf})
    assert dist.max == (0 if rule == "straight" else -inf) and dist.exact


def test_a_pair_that_only_its_whole_chart_can_settle_gets_that_or_an_error(monkeypatch, cut_small_pairs):
    for module in (cuts, pruned):
        monkeypatch.setattr(module, "SLOWEST", cuts.QUICKEST_CUT)
    monkeypatch.setattr(feasible, "some_links", lambda *_: None)
    barred = torch.rand(1, 12, 12, generator=torch.Generator().manual_seed(0)) < 0.5
    link, null = torch.zeros(1, 12, 12).masked_fill(barred, -inf), torch.full((1, 12), -inf)
    arguments = link, null, null.index_fill(1, torch.tensor(0), 0)
    dist = ITG(*arguments, beam=0.0)
    assert dist.log_partition == ITG(*arguments).log_partition > -inf and dist.exact
    monkeypatch.setattr(memory, "free_bytes", lambda _: cpu.pair_bytes(6, 6))
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    with pytest.raises(MemoryError, match=r"1 pair of 12 × 12 words .* allow the nulls"):
        ITG(*arguments, beam=0.0).log_partition  # noqa: B018


@pytest.mark.parametrize("lengths", [(200, 200), (400, 3), (3, 400), (12, 300), (1, 400)])
@pytest.mark.parametrize("scale", [0, 1])
def test_scores_with_no_structure_are_cut_to_size_and_still_linked(monkeypatch, lengths, scale):
    sizes, answer = [], CpuBackend.answer

    def spy(backend, question, batch):
        sizes.extend(torch.stack(batch.lengths, 1).tolist())
        return answer(backend, question, batch)

    monkeypatch.setattr(CpuBackend, "answer", spy)
    counts = cpu.inside_outside(random_scores([lengths], scale, blocks=()), BEAM).counts
    assert max(chart_nanoseconds(n, m) for n, m in sizes) <= chart_nanoseconds(50, 50)
    assert counts.terminals.sum() > 0.3 * min(lengths)
    torch.testing.assert_close(counts.terminals.sum((1, 2)) + counts.target_null, torch.ones(1, lengths[1]))


def test_no_piece_outgrows_the_memory_promised():
    n, m = np.meshgrid(np.arange(1, 1001), np.arange(1, 1001))
    allowed = chart_nanoseconds(n, m) <= pruned.SLOWEST
    assert cpu.pair_bytes(n, m)[allowed].max() <= 1.8e9 < cpu.pair_bytes(1000, 1000)


def test_any_back_end_parses_the_pieces_that_cpu_does(engine, cut_small_pairs):
    scores = random_scores([(5, 5), (3, 6), (0, 2), (2, 2)], 2, 0.1, blocks=[(1, 2)], dtype=torch.float64)
    scores = scores.to(torch.device(engine.device))
    scores.terminals.requires_grad_()
    ours, theirs = (distribution(scores, backend, 0.0) for backend in (engine.backend, "cpu"))
    assert ours.backend == engine.backend

    def results(dist):
        loss = dist.log_partition.sum() + dist.marginals.square().sum()
        return [
            dist.marginals,
            dist.log_partition,
            *dist.topk(3),
            dist.exact,
            *torch.autograd.grad(loss, scores.terminals),
        ]

    torch.testing.assert_close(results(ours), results(theirs))
    assert ours.exact.tolist() == [False, False, True, True]
    torch.testing.assert_close(ours.sample((1000,)).mean(0), theirs.marginals.detach(), atol=0.06, rtol=0)


def test_third_derivatives_are_those_of_the_derivations_kept(cut_small_pairs):
    link = torch.randn(1, 5, 4, dtype=torch.float64, requires_grad=True)
    assert not ITG(link, beam=0).exact
    assert torch.autograd.gradgradcheck(lambda link: ITG(link, beam=0).marginals, link, fast_mode=True)
