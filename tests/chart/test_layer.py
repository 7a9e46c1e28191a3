"""`ITG` as a layer: constraints, relaxed samples, leading dimensions, and PyTorch's other ways to differentiate."""

import signal
import subprocess
import sys
import time
from math import inf

import pytest
import torch
from torch.autograd import forward_ad
from torch.distributions import kl_divergence
from torch.utils.checkpoint import checkpoint

from itgtorch import ITG, InputError, Reordering, losses
from itgtorch.semirings import Expectation, Semiring
from tests.chart.brute_force import Enumeration, assert_close, random_pair


@pytest.mark.parametrize("grammar", ["lgfn", "btg"])
@pytest.mark.parametrize("seed", range(8))
def test_given_keeps_just_the_derivations_that_agree(grammar, seed):
    torch.manual_seed(seed)
    arguments = random_pair(3, 4, ((1, 2), (2, 1), (2, 2)))
    required, forbidden = torch.rand(2, 1, 3, 4) < 0.13
    truth, dist = Enumeration(arguments, grammar), ITG(**arguments, grammar=grammar).given(required, forbidden)
    agree = ((truth.links >= required) & (truth.links * forbidden == 0)).flatten(1).all(1)
    assert_close(dist.log_partition[0], truth.log_partition + truth.log_probs[agree].logsumexp(0))
    assert_close(dist.marginals[0], torch.einsum("d,dij->ij", truth.log_probs[agree].softmax(0), truth.links[agree]))


def test_given_cannot_bring_back_a_link_that_the_beam_has_cut():
    link, far = 12 * torch.eye(60)[None] - 8, torch.zeros(1, 60, 60, dtype=torch.bool)
    far[0, 3, 50] = True
    dist = ITG(link, beam=8)
    assert dist.marginals[far] == 0 and dist.given(required=far).log_partition == -torch.inf
    assert ITG(link + 30 * far, beam=8).given(required=far).marginals[far].item() == pytest.approx(1, abs=1e-5)
    with pytest.raises(InputError, match="forbidden must"):
        dist.given(forbidden=far[:, 1:])


@pytest.mark.parametrize(("kind", "released"), [(ITG, "links"), (Reordering, "permutations")])
def test_arguments_have_the_names_of_torch_distributions_and_their_released_ones(kind, released):
    dist = kind(torch.randn(2, 4, 4), 0.5, validate_args=True)
    assert dist.rsample(sample_shape=(3,)).shape == dist.rsample(shape=3, temperature=1.0).shape == dist.sample(3).shape
    assert torch.equal(dist.log_prob(value=dist.argmax), dist.log_prob(**{released: dist.argmax}))
    with pytest.raises(TypeError, match="give only sample_shape"):
        dist.rsample((2,), shape=(3,))


@pytest.mark.parametrize("batch", [(), (1,), (2,), (2, 3)])
def test_a_null_score_may_have_no_dimensions(batch):
    link, null = torch.randn(*batch, 3, 4), torch.tensor(-0.5, requires_grad=True)
    dist, plain = ITG(link, null, null), ITG(link, -0.5, -0.5)
    assert_close(dist.marginals, plain.marginals)
    (gradient,) = torch.autograd.grad(dist.log_partition.sum(), null)
    assert_close(gradient, sum(side.sum() for side in plain.null_marginals), 1e-5)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning")
def test_jit_trace_is_refused():
    link = torch.randn(1, 3, 3)
    made_before = ITG(link)
    for function in (
        lambda scores: ITG(scores).marginals,
        lambda scores: Reordering(scores, 0.0).argmax,
        lambda scores: made_before.given(scores > 1).marginals,
    ):
        with pytest.raises(InputError, match=r"use torch\.compile"):
            torch.jit.trace(function, link)


def test_the_marginals_of_nulls_and_blocks_are_the_gradients_of_their_scores():
    arguments = random_pair(3, 4, ((1, 2),))
    parts = arguments["source_null"], arguments["target_null"], arguments["link"], arguments["blocks"][1, 2]
    for part in parts:
        part.requires_grad_()
    dist, expected = ITG(**arguments), torch.autograd.grad(Enumeration(arguments).log_partition, parts)
    assert list(dist.block_marginals) == [(1, 1), (1, 2)]
    for ours, theirs in zip((*dist.null_marginals, *dist.block_marginals.values()), expected, strict=True):
        assert_close(ours, theirs)


def test_rsample_is_exact_with_the_gradient_of_the_marginals_or_else_relaxed():
    link, weights = torch.randn(2, 4, 5).index_fill(1, torch.tensor(0), -inf).requires_grad_(), torch.randn(4, 5)
    dist = ITG(link, target_lengths=[5, 3], blocks={(1, 2): torch.zeros(2, 4, 5)})
    exact, warm, cold = dist.rsample((2000,)), dist.rsample((3,), 1.0), dist.rsample((50,), temperature=1e-3)
    assert dist.log_prob(exact[:20].detach()).isfinite().all()
    assert_close(exact.mean(0), dist.marginals, 0.04)
    through, expected, relaxed = (
        torch.autograd.grad((each * weights).sum(), link, retain_graph=True)[0]
        for each in (exact.mean(0), dist.marginals, warm)
    )
    assert_close(through, expected, 1e-4)
    assert relaxed.isfinite().all() and relaxed.any() and not warm[:, 1, :, 3:].any()
    assert (warm - warm.round()).abs().max() > 0.2 and (cold - cold.round()).abs().mean() < 1e-3


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_leading_dimensions(batch):
    link, null, rule = torch.randn(*batch, 4, 5), torch.randn(*batch, 4), torch.randn(*batch, 5, 5)
    dist = ITG(link, null, inverted=rule, target_lengths=[5, 2] if batch else None)
    lengths = [5] * 3 + [2] * 3 if batch else None
    flat = ITG(link.view(-1, 4, 5), null.view(-1, 4), inverted=rule.view(-1, 5, 5), target_lengths=lengths)
    for name in ("log_partition", "marginals", "entropy", "max", "argmax", "count", "exact"):
        ours, theirs = getattr(dist, name), getattr(flat, name)
        assert ours.shape == (*batch, *theirs.shape[1:]) and torch.equal(ours.flatten(), theirs.flatten())
    assert dist.log_prob(dist.rsample((7,))).shape == dist.topk(7)[0].shape == (7, *batch)
    assert kl_divergence(dist.given(dist.argmax > 0), dist).shape == losses.hinge(dist, link > 1).shape == batch


def test_a_mask_on_spans_that_cross_a_bracket_needs_btg():
    """Of the words 0 to 2, the last two are bracketed. LGFN builds a run from the left, through the span (0, 2)."""
    rules, never = torch.zeros(1, 4, 4), torch.full((1, 3), -inf)
    rules[0, 0, 2] = -inf
    options = {"straight": rules, "inverted": rules}
    btg, lgfn = (ITG(torch.zeros(1, 3, 3), never, never, **options, grammar=name) for name in ("btg", "lgfn"))
    assert lgfn.log_prob(torch.eye(3)) == -inf < btg.log_prob(torch.eye(3))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("result", ["marginals", "log_partition", "entropy", "max"])
def test_checkpointing(result, reentrant):
    link, weights = torch.randn(2, 4, 4, requires_grad=True), torch.randn(4, 4)

    def loss(scores):
        return (getattr(ITG(scores), result).view(2, -1, 1) * weights.view(16, 1)).sum()

    checkpoint(loss, link, use_reentrant=reentrant).backward()
    assert_close(link.grad, torch.autograd.grad(loss(link), link)[0], 1e-6)


@pytest.mark.parametrize("result", ["log_partition", "marginals", "entropy", "max"])
def test_forward_mode(result):
    link, tangent = torch.randn(2, 2, 3, 4, dtype=torch.float64)

    def function(scores):
        return getattr(ITG(scores), result) + 0

    expected = (function(link + 1e-6 * tangent) - function(link - 1e-6 * tangent)) / 2e-6
    with forward_ad.dual_level():
        assert_close(forward_ad.unpack_dual(function(forward_ad.make_dual(link, tangent))).tangent, expected, 1e-6)
    assert_close(torch.func.jvp(function, (link,), (tangent,))[1], expected, 1e-6)


def test_the_hessian():
    arguments = random_pair(2, 3)
    ours = torch.func.hessian(lambda link: ITG(**arguments | {"link": link}).log_partition[0])(arguments["link"])
    plain = torch.autograd.functional.hessian
    assert_close(ours, plain(lambda link: Enumeration(arguments | {"link": link}).log_partition, arguments["link"]))


def test_log_prob_and_kl_are_those_of_the_pruned_distribution():
    link = (5 * torch.randn(4, 30, 30)).requires_grad_()
    whole, pruned = ITG(link), ITG(link, beam=8)
    cut = ((whole.argmax > 0) & (pruned.marginals == 0)).flatten(1).any(1)
    log_prob = pruned.log_prob(whole.argmax)
    assert cut.any() and (log_prob[cut] == -inf).all() and (log_prob <= pruned.log_prob(pruned.argmax)).all()
    assert torch.equal(kl_divergence(whole, pruned) == inf, ~pruned.exact)
    assert_close(kl_divergence(pruned, whole), whole.log_partition - pruned.log_partition, 1e-3)
    # Training on gold that the cuts exclude still moves towards it.
    left_out = (whole.argmax > 0) & (pruned.marginals == 0)
    (gradient,) = torch.autograd.grad(-log_prob.sum(), link)
    assert gradient.isfinite().all() and gradient[left_out].max() < -0.99
    gold, optimizer = whole.argmax > 0, torch.optim.SGD([link], 2.0)
    for _ in range(20):
        optimizer.zero_grad()
        losses.likelihood(ITG(link, beam=8), gold).sum().backward()
        optimizer.step()
    assert (ITG(link, beam=8).argmax != gold).sum() <= (pruned.argmax != gold).sum() / 4


class PlainLog(Semiring):
    def times(self, a, b):
        return a + b

    def sum(self, values):
        return values.logsumexp(-1)


def test_a_users_semiring_has_a_gradient_beside_minus_infinity():
    link = torch.randn(2, 3, 4, requires_grad=True)
    dist = ITG(link, source_lengths=[3, 2])
    assert_close(torch.autograd.grad(dist.evaluate(PlainLog()).sum(), link)[0], dist.marginals, 1e-6)


def test_a_cost_for_each_link_gives_the_expected_cost():
    link, cost = torch.randn(2, 2, 3, 4)
    dist = ITG(link, blocks={(2, 1): link}, source_lengths=[3, 2])
    assert_close(dist.evaluate(Expectation(), cost), (dist.marginals * cost).sum((1, 2)), 1e-5)


def test_compiling_takes_lists_of_lengths_and_a_divergence_in_one_graph():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    def loss(p, q, lengths):
        return kl_divergence(ITG(p, source_lengths=lengths), ITG(q, source_lengths=lengths))

    torch.compiler.reset()
    compiled = torch.compile(loss, backend=backend, fullgraph=True)
    for lengths in ([5, 4], [3, 2], [4, 5], [2, 3], [5, 5]):
        p, q = torch.randn(2, 2, 5, 5)
        assert_close(compiled(p, q, lengths), loss(p, q, lengths), 1e-5)
    assert len(graphs) <= 2  # the compiler takes a number for a constant until it sees it change


@pytest.mark.parametrize(
    ("words", "call"),
    [
        (200, lambda dist: dist.span_marginals),
        (20, lambda dist: dist.topk(10**9)),
        (20, lambda dist: dist.sample((10**9,))),
        (20, lambda dist: dist.rsample((10**9,), 1.0)),
        (3, lambda dist: dist.topk(10**12)),
    ],
)
def test_a_result_too_large_is_refused_with_its_size(words, call):
    with pytest.raises(MemoryError, match=r"[\d,.]+ GB"):
        call(ITG(torch.zeros(1, words, words)))


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
def test_an_interrupt_stops_a_long_parse():
    script = """
import signal, torch, itgtorch
signal.signal(signal.SIGINT, signal.default_int_handler)
itgtorch.ITG(torch.randn(1, 3, 3)).marginals
link = torch.randn(1, 100, 100)
print(flush=True)
itgtorch.ITG(link).marginals
print("finished")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as run:
        run.stdout.readline()
        time.sleep(0.3)
        run.send_signal(signal.SIGINT)
        output, errors = run.communicate()
    assert output == "" and "KeyboardInterrupt" in errors
