"""Padding, extreme scores, forbidden parts, bad input, and torch's modes, on every back end."""

import gc
import re
from math import inf, nan

import pytest
import torch

from itgtorch import ITG, Grammar, InputError
from tests.chart.brute_force import Enumeration, assert_close, each_tensor, random_pair, tensors


def everything(dist):
    return [dist.marginals, dist.argmax, dist.log_partition, dist.max, dist.entropy, dist.count, dist.topk(3)[0].T]


@pytest.mark.parametrize(("grammar", "padding"), [("lgfn", nan), ("lgfn", inf), ("hag", nan), ("lg", 9)])
def test_a_pair_is_the_same_alone_and_in_a_padded_batch(engine, grammar, padding):
    lengths = [(3, 4), (0, 0), (1, 1), (0, 2), (4, 0), (4, 2)]
    pairs = [random_pair(n, m, ((1, 2), (2, 2))) for n, m in lengths]
    batch = each_tensor(lambda part: part.fill_(padding), random_pair(4, 4, ((1, 2), (2, 2)), batch=len(pairs)))
    for number, pair in enumerate(pairs):
        for whole, part in zip(tensors(batch), tensors(pair), strict=True):
            whole[(number, *map(slice, part.shape[1:]))] = part[0]
        n, m = lengths[number]
        batch["blocks"][2, 2][number, max(n - 1, 0) :] = batch["blocks"][1, 2][number, :, max(m - 1, 0) :] = padding
    each_tensor(torch.Tensor.requires_grad_, batch)
    n, m = torch.tensor(lengths).T
    dist = engine(**batch, source_lengths=n, target_lengths=m, grammar=grammar)
    together = everything(dist)
    for number, pair in enumerate(pairs):
        alone = everything(engine(**pair, grammar=grammar))
        alone[:2] = [torch.nn.functional.pad(links, (0, 4 - m[number], 0, 4 - n[number])) for links in alone[:2]]
        for ours, theirs in zip(together, alone, strict=True):
            assert_close(ours[number], theirs[0])
    assert dist.log_prob(dist.sample((5,))).isfinite().all()
    gradients = torch.autograd.grad(dist.log_partition.sum() + dist.entropy.sum(), tensors(batch))
    for part, gradient in zip(tensors(batch), gradients, strict=True):
        assert gradient.isfinite().all() and not gradient[~part.isfinite() | (part == padding)].any()


@pytest.mark.parametrize("grammar", ["lgfn", "btg"])
def test_a_batch_of_no_pairs(engine, grammar):
    dist = engine(torch.zeros(0, 2, 3), grammar=grammar)
    assert [len(result) for result in (*everything(dist), dist.trees, dist.log_prob(dist.sample()))] == [0] * 9


@pytest.mark.parametrize(
    ("scale", "dtype"), [*((scale, torch.float32) for scale in (1, 30, 1000, 1e6)), (1e6, torch.float64)]
)
def test_large_scores_agree_with_float64_log_space(engine, scale, dtype):
    arguments = random_pair(4, 5, ((1, 2), (2, 1)), batch=2, scale=scale, dtype=dtype)
    arguments["link"][0, range(4), [1, 3, 0, 2]] = 5 * scale  # four equally good ways round an inside-out pattern
    arguments["source_null"][0], arguments["target_null"][0] = 0, 0
    truth, dist = ITG(**each_tensor(torch.Tensor.double, arguments), backend="reference"), engine(**arguments)
    rounding = torch.finfo(dtype).eps * 100
    assert_close(dist.log_partition, truth.log_partition, rounding)
    assert_close(dist.topk(3)[0], truth.topk(3)[0], rounding)
    # The sums are in float64 wherever float32 would not do, so only float64's rounding grows with the scale.
    assert_close(dist.marginals, truth.marginals, rounding + 1e-13 * scale)
    assert ((dist.marginals >= 0) & (dist.marginals <= 1)).all()
    links = torch.cat([dist.topk(3)[1], dist.sample((3,))])
    assert (dist.log_prob(links) <= 0).all()
    assert_close(dist.log_prob(links), truth.log_prob(links.cpu()), rounding + 1e-13 * scale)
    assert_close(dist.entropy, truth.entropy, rounding + 1e-12 * scale)


@pytest.mark.parametrize("gap", [40, 80, 95, 110, 130, 700, 1000, 1100])
@pytest.mark.parametrize("cause", ["crossing", "null", "rule"])
def test_no_gap_between_the_precisions_loses_mass(engine, cause, gap):
    """Every derivation is forced to pay `gap`, on something that balancing the words cannot remove."""
    arguments = random_pair(4, 4, dtype=torch.float32)
    arguments["link"][0, range(4), [3, 2, 1, 0] if cause == "rule" else [1, 3, 0, 2]] += gap
    if cause == "null":
        arguments["source_null"] -= gap
        arguments["link"] -= gap / 2
    if cause == "rule":
        arguments["inverted"] -= gap
    truth, dist = Enumeration(arguments), engine(**arguments)
    assert_close(dist.marginals[0], truth.marginals, 1e-5)
    assert_close(dist.log_partition[0], truth.log_partition, 1e-6)


@pytest.mark.parametrize(("dtype", "least"), [(torch.float32, 72), (torch.float64, 690)])
def test_outside_values_as_small_as_z_keep_their_precision(engine, dtype, least):
    """Z lies around the smallest normal float. So does the outside value of the last two words, which cost nothing."""
    gaps = least / 2 + torch.arange(0, 18, 3, dtype=dtype)
    link = -gaps[:, None, None].repeat(1, 6, 6)
    link[:, range(6), [1, 3, 0, 2, 5, 4]] = 0
    null = torch.full((6, 6), -inf, dtype=dtype)
    truth = ITG(link.double(), null.double(), null.double(), backend="reference")
    assert_close(engine(link, null, null).marginals, truth.marginals, 1e-5)


def test_a_rule_weight_at_the_edge_of_the_range_keeps_its_derivative(engine):
    """Two equal derivations, one of which has the rule. So the covariance of that and its links is 1/4."""
    gaps = torch.arange(36.0, 52.0)
    link = torch.eye(2).flip(0) * gaps[:, None, None] / 2
    inverted, null = (-gaps).requires_grad_(), torch.full((16, 2), -inf)
    counts = engine(link.requires_grad_(), null, null, inverted=inverted).expected_counts
    (gradient,) = torch.autograd.grad((counts.straight + 1e-3 * counts.inverted).sum(), link)
    assert_close(gradient[:, 0, 0], torch.full((16,), (1 - 1e-3) / 4), 1e-5)


@pytest.mark.parametrize("grammar", ["lgfn", "hag"])
def test_ties_give_one_valid_argmax(engine, grammar):
    dist = engine(torch.ones(2, 4, 5), blocks={(1, 2): torch.ones(2, 4, 5)}, grammar=grammar)
    assert dist.max.tolist() == dist.argmax.amax(2).sum(1).tolist() == [4, 4]
    assert dist.log_prob(dist.argmax).isfinite().all()


@pytest.mark.parametrize("grammar", ["lgfn", "lg"])
def test_a_pair_with_no_derivation_leaves_its_batch_alone(engine, grammar):
    arguments = random_pair(4, 4, batch=3, dtype=torch.float32)
    arguments["link"][0] = torch.eye(4)[[1, 3, 0, 2]].log()
    arguments["source_null"][0] = arguments["link"][2, 1] = arguments["source_null"][2, 1] = -inf
    dist = engine(**each_tensor(torch.Tensor.requires_grad_, arguments), grammar=grammar)
    alone = engine(**each_tensor(lambda part: part[1:2], arguments), grammar=grammar)
    for ours, theirs, void in zip(everything(dist), everything(alone), [0, 0, -inf, -inf, 0, 0, -inf], strict=True):
        assert (ours[::2] == void).all()
        assert_close(ours[1], theirs[0], 1e-5)
    assert dist.trees[::2] == [None, None] and not dist.sample((2,))[:, ::2].any()
    assert (dist.log_prob(dist.argmax)[::2] == -inf).all()
    loss = sum(result.sum() for result in everything(dist)) + dist.log_prob(dist.argmax).sum()
    for gradient in torch.autograd.grad(loss, tensors(arguments)):
        assert gradient.isfinite().all() and not gradient[::2].any()


@pytest.mark.parametrize("grammar", ["lgfn", "hag"])
@pytest.mark.parametrize("rules", [["straight"], ["inverted"], ["straight", "inverted"]])
def test_rules_can_be_forbidden(engine, rules, grammar):
    arguments = random_pair(3, 3) | {rule: torch.tensor([-inf], dtype=torch.float64) for rule in rules}
    truth, dist = Enumeration(arguments, grammar), engine(**arguments, grammar=grammar)
    assert dist.count.item() == truth.count
    assert_close(dist.marginals[0], truth.marginals)
    assert_close(dist.entropy[0], truth.entropy)
    assert_close(dist.topk(3)[0][:, 0], truth.best(3))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"link": torch.tensor([[[0, 0, 0], [0, nan, 0]]])}, "link[0, 1, 1] is NaN"),
        ({"target_null": torch.tensor([[0, 0, inf]])}, "target_null[0, 2] is +inf"),
        ({"blocks": {(1, 2): torch.full((1, 2, 3), nan)}}, "blocks[(1, 2)][0, 0, 0] is NaN"),
        ({"inverted": nan}, "inverted[0] is NaN"),
        ({"link": torch.zeros(3)}, "link must be a tensor of shape [..., source, target], not float32"),
        ({"link": [[[0.0]]]}, "not a list"),
        ({"source_null": torch.zeros(1, 3)}, "source_null must be a real tensor of shape [1, 2]"),
        ({"straight": torch.zeros(2)}, "straight must be a real tensor of shape [1]"),
        ({"source_null": torch.zeros(1, 2, device="meta")}, "source_null is on meta, but link is on cpu"),
        ({"source_lengths": [3]}, "source_lengths[0] is 3, but link has room for 0 to 2"),
        ({"target_lengths": [-1]}, "target_lengths[0] is -1"),
        ({"target_lengths": [1.5]}, "target_lengths must be integers of shape [1]"),
        ({"blocks": {(1, 4): torch.zeros(1, 2, 3)}}, "blocks has the key (1, 4)"),
        ({"blocks": torch.zeros(1, 2, 3)}, "blocks must map"),
        ({"grammar": "cfg"}, "unknown grammar 'cfg'"),
        ({"backend": "gpu"}, "unknown backend 'gpu'"),
        ({"beam": -1}, "beam must be a width in nats"),
        ({"beam": 5, "grammar": "hag"}, "beam needs grammar='lgfn'"),
        ({"straight": torch.zeros(1, 2, 2)}, "or a tensor of shape [1], [1, 3, 3] or [1, 3, 3, 4, 4]"),
        ({"inverted": torch.full((1, 3, 3), nan)}, "inverted[0, 0, 2] is NaN"),
        ({"beam": 5, "straight": torch.zeros(1, 3, 3)}, "beam cannot go with scores by span"),
    ],
)
def test_bad_arguments_are_named(fault, message):
    with pytest.raises(InputError, match=re.escape(message)):
        ITG(**{"link": torch.zeros(1, 2, 3)} | fault)


def test_bad_queries_are_named():
    dist = ITG(torch.zeros(2, 2, 3))
    with pytest.raises(InputError, match="k must be a positive integer"):
        dist.topk(0)
    with pytest.raises(InputError, match=re.escape("shape [..., 2, 2, 3]")):
        dist.log_prob(torch.zeros(3, 2, 3))
    with pytest.raises(InputError, match="only 0 and 1"):
        dist.log_prob(dist.marginals)


@pytest.mark.parametrize("grammar", ["lgfn", "hag"])
@pytest.mark.parametrize("mode", ["no_grad", "inference_mode", "autocast"])
def test_modes_change_nothing_and_the_arguments_stay_as_they_were(engine, mode, grammar):
    arguments = random_pair(3, 3, ((1, 2),), forbid=0.1, dtype=torch.float32)
    copies, expected = each_tensor(torch.clone, arguments), everything(engine(**arguments, grammar=grammar))
    with torch.autocast(engine.device, torch.bfloat16) if mode == "autocast" else getattr(torch, mode)():
        dist = engine(**arguments, grammar=grammar)
        results = everything(dist)
        assert dist.log_prob(dist.sample()).isfinite().all()
    for ours, theirs in zip(results, expected, strict=True):
        assert ours.dtype == theirs.dtype
        assert_close(ours, theirs, 1e-6)
    for ours, theirs in zip(tensors(arguments), tensors(copies), strict=True):
        assert torch.equal(ours, theirs) and not ours.requires_grad


def test_changing_an_argument_or_a_result_changes_no_later_result(engine):
    arguments = random_pair(3, 3)
    expected, dist = everything(engine(**arguments)), engine(**arguments)
    for part in (*tensors(arguments), *everything(dist), *dist.expected_counts, *dist.topk_counts(3)[1]):
        part.fill_(7)
    for ours, theirs in zip(everything(dist), expected, strict=True):
        assert_close(ours, theirs)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64])
def test_narrow_scores_are_summed_in_float32(engine, dtype):
    link = (3 * torch.randn(1, 3, 3)).to(dtype)
    assert torch.equal(engine(link).marginals, engine(link.float()).marginals)


def test_repeated_calls_leave_nothing_behind(engine):
    if (engine.backend, engine.device) == ("triton", "cpu"):
        pytest.skip("Triton's interpreter keeps tensors in cycles of its own")

    def step():
        dist = engine(torch.randn(1, 2, 2, requires_grad=True))
        sum(result.sum() for result in everything(dist)).backward()

    def live_tensors():
        return sum(issubclass(type(item), torch.Tensor) for item in gc.get_objects())

    step()
    gc.collect()
    gc.disable()  # a chart must not wait in a reference cycle for the collector either
    try:
        before = live_tensors()
        step()
        step()
        after = live_tensors()
    finally:
        gc.enable()
    assert after == before


@pytest.mark.parametrize("grammar", ["lgfn", "hag"])
@pytest.mark.parametrize("quantity", ["marginals", "argmax", "count"])
def test_a_chart_too_large_is_refused_with_its_size_and_a_remedy(engine, quantity, grammar):
    dist = engine(torch.zeros(1, 900, 900), grammar=grammar)
    with pytest.raises(MemoryError, match=r"1 pair of 900 × 900 words needs [\d,.]+ GB.*beam="):
        getattr(dist, quantity)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e12, 1e15, 1e17, 1e30])
def test_the_marginals_of_huge_scores_are_the_best_derivation(engine, scale, dtype):
    torch.manual_seed(0)
    link = torch.randn(8, 5, 5, dtype=dtype) - torch.tensor([0, 0, 0, 0, 1, 2, 3, 9])[:, None, None]
    for null in (0, 1):
        dist = engine(scale * link, *(null * scale * torch.randn(2, 8, 5, dtype=dtype)))
        assert_close(dist.marginals, dist.argmax, 1e-6)


@pytest.mark.parametrize("sentinels", ["none", "end", "both"])
@pytest.mark.parametrize("padding", [0, 2])
def test_a_pair_with_no_words_has_one_derivation_under_any_grammar(engine, sentinels, padding):
    grammar = Grammar("S → A | B\nA → e/f\nB → e/f", sentinels=sentinels)
    dist = engine(torch.zeros(1, padding, padding), source_lengths=[0], target_lengths=[0], grammar=grammar)
    assert dist.count == 1 and dist.log_partition == 0 and dist.topk(2)[0].tolist() == [[0], [-inf]]
    assert not dist.sample().any()
