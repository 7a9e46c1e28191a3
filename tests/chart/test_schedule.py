"""One schedule from the masks, and the fused back ends under grammars that no code knows."""

import logging
import random
from math import inf

import pytest
import torch

from benchmarks.steps import MIRRORED
from itgtorch import ITG, Grammar
from itgtorch.chart.engine import choice
from itgtorch.chart.grammar import GRAMMARS, LGFN, TERMINALS
from itgtorch.chart.schedule.schedule import schedule_of
from tests.chart.brute_force import assert_close, each_tensor, random_pair, tensors


def respelt(grammar, rng):
    """With other names, and its lines and rules in another order. The start symbol stays first."""
    names = {name: f"X{rng.randrange(10**9)}" for name in grammar.symbols if name not in TERMINALS}
    first, *lines = str(grammar).splitlines()
    spelt = []
    for parent, rules in (line.split(" → ") for line in (first, *rng.sample(lines, len(lines)))):
        options = rules.split(" | ")
        line = f"{parent} → {' | '.join(rng.sample(options, len(options)))}"
        for bracket in "[]<>":
            line = line.replace(bracket, f" {bracket} ")
        spelt.append(" ".join(names.get(word, word) for word in line.split()))
    return Grammar("\n".join(spelt), sentinels=grammar.sentinels)


def random_grammar(seed):
    """Phrases that join at random, over leaves that take in nulls on random sides."""
    rng = random.Random(seed)
    phrases, leaves = ["P", "Q", "R"][: rng.randint(1, 3)], ["C", "D"][: rng.randint(1, 2)]

    def join(left, right):
        return rng.choice(["[{} {}]", "<{} {}>"]).format(left, right)

    def with_null(symbol, null):
        return join(*rng.sample([symbol, null], 2))

    lines = [f"S → {' | '.join([*phrases, leaves[0]])}"]
    for phrase in phrases:
        rules = {join(*rng.choices(phrases + leaves, k=2)) for _ in range(rng.randint(2, 5))} | {join("C", "C")}
        lines.append(f"{phrase} → {' | '.join(sorted(rules))}")
    for leaf in leaves:
        inner = f"{leaf}0"
        lines.append(f"{leaf} → {inner} | {with_null(rng.choice([leaf, inner]), 'e/ε')}")
        lines.append(f"{inner} → e/f | {with_null(rng.choice([inner, inner, 'e/f']), 'ε/f')}")
    return Grammar("\n".join(lines), sentinels=rng.choice(["none", "end", "both"]))


@pytest.mark.parametrize("grammar", [*GRAMMARS.values(), MIRRORED, *map(random_grammar, range(6))])
def test_the_schedule_is_the_same_for_any_spelling(grammar):
    for seed in range(3):
        other = respelt(grammar, random.Random(seed))
        assert str(other) != str(grammar) and schedule_of(other) == schedule_of(grammar)


def test_lgfn_in_another_spelling_is_fused_and_takes_a_beam():
    link = 3 * torch.randn(2, 50, 50)
    ours, theirs = (ITG(link, grammar=grammar, beam=8) for grammar in (respelt(LGFN, random.Random(0)), LGFN))
    assert ours.backend == "cpu" and not ours.exact.any() and torch.equal(ours.marginals, theirs.marginals)


def compare_with_the_reference(backend, device, grammar, dims):
    arguments = random_pair(4, 3, ((1, 2), (2, 1)), batch=2, forbid=0.1)
    for rule in ("straight", "inverted"):
        arguments[rule] = torch.randn(2, *(5, 5, 4, 4)[:dims], dtype=torch.float64)
    arguments, weights = each_tensor(lambda part: part.to(device).requires_grad_(), arguments), torch.randn(4, 3)

    def results(name):
        dist = ITG(**arguments, source_lengths=[4, 2], target_lengths=[3, 3], grammar=grammar, backend=name)
        assert dist.backend == name
        loss = (dist.marginals * weights.to(device)).sum() + dist.entropy.sum()
        found = [dist.log_partition, *dist.expected_counts, *dist.span_marginals, dist.topk(4)[0]]
        return dist, [*found, *torch.autograd.grad(loss, tensors(arguments))]

    (dist, ours), (reference, theirs) = results(backend), results("reference")
    for found, expected in zip(ours, theirs, strict=True):
        assert_close(found, expected, 1e-8)
    assert ((reference.log_prob(dist.sample((3,))) > -inf) == (reference.log_partition > -inf)).all()


@pytest.mark.parametrize("seed", range(24))
def test_cpu_equals_the_reference_under_random_grammars(seed):
    compare_with_the_reference("cpu", "cpu", random_grammar(seed), dims=2 * (seed % 3))


@pytest.mark.parametrize("seed", range(3))
def test_triton_equals_the_reference_under_random_grammars(seed, triton_device):
    compare_with_the_reference("triton", triton_device, random_grammar(seed), dims=2 * (seed % 3))


def test_second_derivatives_of_longer_pairs_equal_a_central_difference():
    link, step, weights = torch.randn(3, 2, 22, 19, dtype=torch.float64)
    options = {"straight": torch.randn(2, 23, 23).double(), "blocks": {(2, 1): weights}, "source_lengths": [22, 13]}
    above, below = (ITG(link + size * step, **options).block_marginals[1, 1] for size in (1e-5, -1e-5))
    for dtype, tolerance in ((torch.float64, 1e-7), (torch.float32, 2e-5)):
        scores = link.to(dtype).requires_grad_()
        dist = ITG(scores, **options | {"blocks": {(2, 1): weights.to(dtype)}})
        assert_close(
            torch.autograd.grad(dist.block_marginals[1, 1], scores, step.to(dtype))[0],
            (above - below) / 2e-5,
            tolerance,
        )


def test_leaving_the_fused_kernels_is_said_once_with_the_reason(caplog):
    choice.say_once.cache_clear()
    link = torch.randn(1, 4, 4, requires_grad=True)
    with caplog.at_level(logging.INFO, "itgtorch"):
        dist = ITG(link, straight=torch.zeros(1, 5, 5), grammar=MIRRORED)
        (dist.marginals.square().sum() + dist.entropy + dist.span_marginals[0].sum()).backward()
        assert not [record for record in caplog.records if "leaving" in record.message]
        for _ in range(2):
            assert ITG(link, grammar=Grammar("Z → [Z Z] | [Z e/ε] | e/f")).backend == "tensor"
    (said,) = [record.message for record in caplog.records if "leaving" in record.message]
    assert "attaches nulls to phrases" in said
