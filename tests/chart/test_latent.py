"""`LatentITG` against enumeration, and against `ITG`."""

from functools import cache
from itertools import product
from math import inf

import numpy as np
import pytest
import torch

from itgtorch import ITG, Grammar, InputError, LatentITG
from itgtorch.chart.latent import bands, products, sums
from itgtorch.chart.latent.parts import LatentParts
from itgtorch.chart.latent.scaling import scaled_chart
from itgtorch.chart.schedule.schedule import schedule_of
from tests.chart.brute_force import assert_close

ON_BOTH_SIDES = Grammar("S → T | [S S] | <T S>\nT → e/f | [T e/ε] | [ε/f T] | <ε/f T>")
GRAMMARS = {name: Grammar.named(name) for name in ("lgfn", "liug", "hag", "btg")} | {"own": ON_BOTH_SIDES}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@cache
def labelled_derivations(grammar, n, m, k):
    """Each derivation with each choice of categories, as its uses of each part, listed straight from the masks."""
    before, after = int(grammar.sentinels == "both"), int(grammar.sentinels != "none")

    @cache
    def derive(symbol, s, t, u, v):
        """(category or None, parts)"""
        if symbol == 0 and (s, t, u, v) in ((-1, 0, -1, 0), (n, n + 1, m, m + 1)):
            return [(None, ())]
        if symbol < 3:
            real = (symbol == 2 or 0 <= s < n) and (symbol == 1 or 0 <= u < m)
            links = [(a, (("link", s, u, a),)) for a in range(k)]
            found = [links, [(None, (("source_null", s),))], [(None, (("target_null", u),))]][symbol]
            return found if real and (t - s, v - u) == [(1, 1), (1, 0), (0, 1)][symbol] else []
        found = [each for child in np.flatnonzero(grammar.unary[symbol]) for each in derive(child, s, t, u, v)]
        for name in ("straight", "inverted"):
            rules = np.argwhere(getattr(grammar, name)[symbol])
            for (left, right), middle, cut in product(rules, range(s, t + 1), range(u, v + 1)):
                targets = ((cut, v), (u, cut)) if name == "inverted" else ((u, cut), (cut, v))
                spans = (s, middle, *targets[0]), (middle, t, *targets[1])
                if (s, t, u, v) not in spans:
                    for (b, x), (c, y) in product(derive(left, *spans[0]), derive(right, *spans[1])):
                        if b is None or c is None:
                            found.append((c if b is None else b, x + y))
                        else:
                            found += [(a, (*x, *y, (name, a, b, c))) for a in range(k)]
        return found

    found = derive(3, -before, n + after, -before, m + after)
    shapes = {"link": (n, m, k), "straight": (k, k, k), "inverted": (k, k, k), "root": (k,)}
    shapes |= {"source_null": (n,), "target_null": (m,)}
    uses = {name: np.zeros((len(found), *shape)) for name, shape in shapes.items()}
    for row, (a, parts) in enumerate(found):
        for name, *index in parts if a is None else (*parts, ("root", a)):
            uses[name][row, *index] += 1
    return {name: torch.from_numpy(use) for name, use in uses.items()}


def random_scores(n, m, k=2, batch=1, scale=1.0, forbid=0.0, ranks=(None, None)):
    def scores(*shape):
        values = scale * torch.randn(batch, *shape, dtype=torch.float64)
        return values.masked_fill(torch.rand(values.shape) < forbid, -inf).requires_grad_()

    rules = [tuple(scores(k, rank) for _ in range(3)) if rank else scores(k, k, k) for rank in ranks]
    names = "link", "straight", "inverted", "root", "source_null", "target_null"
    return dict(zip(names, [scores(n, m, k), *rules, scores(k), scores(n), scores(m)], strict=True))


def flat(fields):
    return [tensor for field in fields for tensor in (field if isinstance(field, tuple) else [field])]


def enumerated(scores, grammar=GRAMMARS["lgfn"]):
    """The uses and the score of each derivation of the first pair."""
    uses, totals = labelled_derivations(grammar, *scores["link"].shape[1:]), 0
    for name, use in uses.items():
        part = scores[name]
        if isinstance(part, tuple):
            terms = part[0][:, :, None, None] + part[1][:, None, :, None] + part[2][:, None, None]
            part = terms.clamp(min=-1e9).logsumexp(-1)
        totals = totals + use.flatten(1) @ part[0].flatten().clamp(min=-1e9)
    allowed = totals > -1e8
    return {name: use[allowed] for name, use in uses.items()}, totals[allowed]


OPTIONS = {"dense": {}, "forbidden": {"forbid": 0.15, "ranks": (3, None)}, "log space": {"scale": 500, "ranks": (2, 3)}}
SIZES = [("lgfn", 3, 3), ("lgfn", 4, 2), ("lgfn", 1, 2), ("liug", 3, 3), ("hag", 3, 3), ("btg", 2, 3), ("own", 3, 3)]
CASES = [
    pytest.param(*size, options, marks=[pytest.mark.thorough] * (size != SIZES[0] and options != "forbidden"))
    for size, options in product(SIZES, OPTIONS)
]


@pytest.mark.parametrize(("grammar", "n", "m", "options"), CASES)
def test_every_result_equals_enumeration(grammar, n, m, options):
    scores = random_scores(n, m, **OPTIONS[options])
    dist, (uses, totals) = LatentITG(**scores, grammar=GRAMMARS[grammar]), enumerated(scores, GRAMMARS[grammar])
    log_probs, links, tensors = totals.log_softmax(0), uses["link"].sum(3), flat(scores.values())
    marginals, best = torch.einsum("d,dij->ij", log_probs.exp(), links), totals.argmax()
    weights = torch.randn(n, m)
    results = [
        (dist.log_partition[0], totals.logsumexp(0)),
        ((dist.marginals[0] * weights).sum(), (marginals * weights).sum()),
        (dist.entropy[0], -(log_probs.exp() * log_probs).sum()),
        (dist.max[0], totals[best]),
        (dist.log_prob(links[best])[0], log_probs[(links == links[best]).flatten(1).all(1)].logsumexp(0)),
    ]
    for ours, theirs in results:
        assert_close(ours, theirs, 1e-8)
        gradients = (torch.autograd.grad(each, tensors, retain_graph=True) for each in (ours, theirs))
        for pair in zip(*gradients, strict=True):
            assert_close(*pair, 1e-7)
    for pair in zip(flat(dist.expected_counts), torch.autograd.grad(totals.logsumexp(0), tensors), strict=True):
        assert_close(*pair)
    nodes = uses["link"].sum((1, 2)) + (uses["straight"] + uses["inverted"]).sum((2, 3))
    assert_close(dist.expected_counts.categories[0], log_probs.exp() @ nodes)
    assert_close(dist.argmax[0], links[best])
    for name in ("link", "source_null", "target_null", "root"):
        assert_close(getattr(dist.argmax_counts, name)[0], uses[name][best])


@pytest.mark.parametrize(("grammar", "shift"), [("lgfn", 0), ("hag", 0), ("own", 0), ("lgfn", 2000)])
def test_samples_follow_the_distribution(grammar, shift):
    scores = random_scores(3, 3, ranks=(None, 2))
    with torch.no_grad():  # a category that no derivation can reach, whose score makes the scaled chart underflow
        scores["link"][..., 0] += shift
        for rules in (scores["straight"], scores["straight"].mT, scores["inverted"][1].mT, scores["inverted"][2].mT):
            rules[..., 0] -= 2 * shift
        scores["root"][:, 0] -= 2 * shift
    uses, totals = enumerated(scores, GRAMMARS[grammar])
    codes = 2 ** torch.arange(9)
    expected = torch.zeros(512).double().index_add(0, uses["link"].sum(3).flatten(1).long() @ codes, totals.softmax(0))
    samples = LatentITG(**scores, grammar=GRAMMARS[grammar]).sample((200, 100))
    assert samples.shape == (200, 100, 1, 3, 3)
    found = torch.bincount(samples.view(-1, 9).long() @ codes, minlength=512) / 20_000
    assert ((found - expected).abs() <= 5 * (expected / 20_000).sqrt()).all()


@pytest.mark.parametrize(
    "grammar", ["lgfn", "own", *(pytest.param(name, marks=pytest.mark.thorough) for name in ("liug", "hag", "btg"))]
)
def test_one_category_is_an_itg_in_a_padded_batch(grammar):
    lengths = {"source_lengths": [5, 0, 3, 2, 0, 5], "target_lengths": [4, 2, 6, 0, 0, 1], "grammar": GRAMMARS[grammar]}
    scores = {name: part.detach() for name, part in random_scores(5, 6, k=1, batch=6).items()}
    scores["link"][2, 3:] = scores["source_null"][3, 2:] = scores["link"][0, :, 4:] = torch.nan
    dist = LatentITG(**scores | {"root": None}, **lengths)
    rules = {name: scores[name].flatten() for name in ("straight", "inverted")}
    nulls = scores["source_null"], scores["target_null"]
    plain = ITG(scores["link"][..., 0], *nulls, **rules, **lengths, backend="tensor")
    for name in ("log_partition", "marginals", "entropy", "max", "argmax"):
        assert_close(getattr(dist, name), getattr(plain, name))
    assert_close(dist.expected_counts.inverted.flatten(), plain.expected_counts.inverted)
    samples = dist.sample(2)
    assert_close(dist.log_prob(samples), plain.log_prob(samples))


@pytest.mark.parametrize("rank", [None, 2])
def test_categories_that_score_alike_give_an_itg_at_a_length_with_several_bands(rank):
    link, k = torch.randn(2, 7, 19, dtype=torch.float64), 5
    rules = [torch.full((k, k, k), score - 2 * np.log(k)).double() for score in (0.3, -0.4)]
    if rank:
        rules = [(own[:, 0, :rank] - np.log(rank), *torch.zeros(2, k, rank)) for own in rules]
    dist = LatentITG(link[..., None].expand(-1, -1, -1, k), *rules, torch.zeros(k) - np.log(k), target_lengths=[19, 18])
    plain = ITG(link, straight=0.3, inverted=-0.4, target_lengths=[19, 18])
    assert_close(dist.log_partition, plain.log_partition, 1e-6)
    assert_close(dist.marginals, plain.marginals, 1e-6)


@pytest.mark.parametrize(("grammar", "ranks"), [("lgfn", (None, 3)), ("lgfn", (2, None)), ("own", (None, None))])
def test_the_outside_pass_of_the_bands_equals_autograd_through_the_plain_chart(grammar, ranks):
    scores = LatentParts(**random_scores(5, 13, k=10, batch=2, forbid=0.1, ranks=ranks))
    results = []
    for twice in (False, True):
        total = scaled_chart(schedule_of(GRAMMARS[grammar]), scores, [(5, 13), (4, 12)], twice)[1]
        results.append([total, *torch.autograd.grad(total @ torch.tensor([1.0, -2.0]).double(), scores.tensors)])
    for pair in zip(*results, strict=True):
        assert_close(*pair)


@pytest.mark.thorough
def test_bands_and_chunks_change_nothing(monkeypatch):
    scores = random_scores(3, 15, k=9, scale=300)
    results = []
    for most, chunk in ((1, 2**30), (4, 2**17)):
        monkeypatch.setattr(bands, "MOST_BANDS", most)
        monkeypatch.setattr(products, "CHUNK", chunk)
        dist = LatentITG(**scores)
        results.append([dist.log_partition, dist.max, dist.argmax, *dist.expected_counts])
    for pair in zip(*results, strict=True):
        assert_close(*pair)


def test_each_pair_of_a_batch_gets_its_own_result_in_any_bucket(monkeypatch):
    scores = random_scores(4, 4, batch=4, ranks=(None, 2))
    with torch.no_grad():
        scores["link"][1] *= 1000  # needs log space
        scores["link"][2, 0] = scores["source_null"][2, 0] = -inf  # has no derivation
    lengths = {"source_lengths": [4, 3, 4, 2], "target_lengths": [2, 4, 4, 3]}

    def results():
        dist = LatentITG(**scores, **lengths)
        loss = dist.marginals.square().sum() + dist.log_partition.sum() + dist.entropy.sum() + dist.max.sum()
        gradients = torch.autograd.grad(loss, flat(scores.values()))
        assert dist.log_partition[2] == dist.max[2] == dist.log_prob(torch.eye(4))[2] == -inf
        assert not any(each[2].any() for each in (dist.entropy, dist.argmax, dist.sample(), dist.marginals, *gradients))
        return [dist.log_partition, dist.marginals, dist.argmax, *gradients]

    together = results()
    monkeypatch.setattr(sums, "CPU_BUCKET", 0)
    for pair in zip(together, results(), strict=True):
        assert_close(*pair)


def test_usual_scores_need_no_log_space(monkeypatch):
    monkeypatch.setattr(sums, "log_chart", None)
    scores = random_scores(12, 14, k=3, batch=2, scale=5, forbid=0.1, ranks=(None, 4))
    dist = LatentITG(scores["link"].detach() + 200, *list(scores.values())[1:4], source_null=190.0)
    with torch.no_grad():
        assert dist.log_partition.isfinite().all()
        assert (dist.log_prob(torch.ones(12, 14)) == -inf).all()


def test_third_derivatives():
    link, rules = torch.randn(1, 2, 2, 1).double().requires_grad_(), torch.randn(1, 1, 1)
    assert torch.autograd.gradgradcheck(lambda link: LatentITG(link, rules, rules).marginals, link, fast_mode=True)


@pytest.mark.parametrize(("scale", "ranks"), [(1e17, (None, None)), (1e30, (None, 2))])
def test_huge_scores_give_the_best_derivation(scale, ranks):
    dist = LatentITG(**random_scores(3, 3, batch=12, scale=scale, ranks=ranks))
    assert_close(dist.expected_counts.link, dist.argmax_counts.link)
    assert_close(dist.log_partition / scale, dist.max / scale)


def test_a_null_may_have_no_dimensions():
    scores, null = random_scores(2, 3, batch=2), torch.tensor(0.5, requires_grad=True)
    dist = LatentITG(**scores | {"source_null": null}, validate_args=False)
    assert_close(dist.log_partition, LatentITG(**scores | {"source_null": 0.5}).log_partition)
    assert_close(torch.autograd.grad(dist.log_partition.sum(), null)[0], dist.expected_counts.source_null.sum(), 1e-6)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_forward_mode_is_refused():
    link, rules = torch.zeros(1, 2, 2, 1), torch.zeros(1, 1, 1)
    with pytest.raises(InputError, match="no forward mode"):
        torch.func.jacrev(lambda own: LatentITG(own, rules, rules).marginals)(link)
    with pytest.raises(InputError, match="no forward mode"), torch.autograd.forward_ad.dual_level():
        LatentITG(torch.autograd.forward_ad.make_dual(link, link), rules, rules)


def test_dtypes_and_grad_modes():
    link, rules = torch.randn(2, 3, 3, 2), torch.randn(2, 2, 2, requires_grad=True)
    dist = LatentITG(link, rules, rules)
    with torch.inference_mode():
        expected = LatentITG(link.clone(), rules, rules).marginals
        assert_close(dist.marginals.mul_(2), 2 * expected, 1e-6)
        dist.argmax.zero_()
    link.zero_()
    for _ in range(2):
        assert torch.autograd.grad(dist.log_partition.sum() + dist.max.sum(), rules, retain_graph=True)[0].any()
    with torch.autocast("cpu"):
        assert torch.equal(dist.marginals, expected) and dist.entropy().dtype == torch.float32
    assert LatentITG(link.bfloat16(), rules.half(), rules).marginals.dtype == torch.float32
    assert LatentITG(link, rules, rules.double()).sample().dtype == torch.float64
    assert LatentITG(link.double(), rules, rules).max.dtype == torch.float64
    on_meta = LatentITG(link.to("meta"), rules.to("meta"), rules.to("meta"))
    assert on_meta.marginals.is_meta and on_meta.log_partition.shape == (2,)


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 3), (2, 3, 0), (1, 0, 0)])
def test_empty_dimensions(shape):
    rules = torch.zeros(2, 2, 2, requires_grad=True)
    dist = LatentITG(torch.zeros(*shape, 2), rules, rules)
    assert dist.marginals.shape == dist.argmax.shape == dist.sample().shape == shape
    assert dist.log_partition.tolist() == dist.entropy.tolist() == dist.max.tolist() == [0] * shape[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"link": torch.zeros(1, 2, 2)}, r"link must be a real tensor of shape \[batch, source, target, category\]"),
        ({"link": torch.full((1, 2, 2, 2), inf)}, r"link\[0, 0, 0\] is \+inf"),
        ({"straight": torch.zeros(3, 3, 3)}, r"straight must be a real tensor of shape \[2, 2, 2\] or \[1, 2, 2, 2\]"),
        ({"straight": 0.0}, "not a float"),
        ({"inverted": torch.full((2, 2, 2), torch.nan)}, r"inverted\[0, 0, 0\] is NaN"),
        ({"inverted": (torch.zeros(2, 3),) * 2}, "three factors"),
        ({"inverted": (torch.zeros(2, 0),) * 3}, "three factors"),
        ({"inverted": (torch.zeros(2, 3), torch.zeros(2, 3), torch.zeros(2, 4))}, r"inverted\[2\] must .* \[2, 3\]"),
        ({"root": torch.zeros(2, device="meta")}, "root is on meta"),
        ({"source_lengths": [3]}, r"source_lengths\[0\] is 3"),
        ({"grammar": "cfg"}, "unknown grammar"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        LatentITG(**random_scores(2, 2) | change)


def test_a_chart_that_cannot_fit_is_refused():
    rules = torch.zeros(1, 1, 1)
    for name in ("log_partition", "argmax"):
        with pytest.raises(MemoryError, match="600 × 600 words needs"):
            getattr(LatentITG(torch.zeros(1, 600, 600, 1), rules, rules), name)


def test_second_derivatives_in_log_space_are_refused_if_they_cannot_fit(monkeypatch):
    monkeypatch.setattr("itgtorch.chart.memory.ALWAYS_FITS", 0)
    monkeypatch.setattr("itgtorch.chart.memory.free_bytes", lambda device: 2 * 10**7)
    marginals = LatentITG(**random_scores(8, 8, k=4, scale=1000)).marginals
    with pytest.raises(MemoryError, match="need log space"):
        marginals.square().sum().backward()
