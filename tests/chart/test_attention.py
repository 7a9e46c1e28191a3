"""`ITG.from_attention`."""

from math import inf, log

import pytest
import torch

from itgtorch import ITG, InputError
from itgtorch.chart.attention import SHARPNESS, WEIGHTS
from itgtorch.losses import likelihood
from tests.chart.brute_force import assert_close

KINDS = ("logits", "probabilities", "cosines")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def as_kind(logits, kind):
    return {"logits": logits, "probabilities": logits.softmax(-2), "cosines": 0.4 + logits / 20}[kind]


@pytest.mark.parametrize("kind", KINDS)
def test_the_scores_are_those_of_the_manual(kind):
    scores, weights = as_kind(torch.randn(5, 6, dtype=torch.float64), kind), WEIGHTS[kind]
    words = {"source_words": [0, 0, 1, 2, 2], "target_words": [0, 1, 1, 1, 2, 3]}
    rows, columns = (torch.nn.functional.one_hot(torch.tensor(side)).double() for side in words.values())
    if kind == "cosines":
        logits = SHARPNESS * scores / scores.std(correction=0)
    else:
        logits = scores.log_softmax(0) if kind == "logits" else scores.log()
    a = (rows.T @ logits.softmax(0) @ columns / columns.sum(0)).log()
    b = (rows.T @ logits.softmax(1) @ columns / rows.sum(0)[:, None]).log()
    pad, bonus = torch.nn.functional.pad, weights.bonus + weights.further
    wide = weights.scale * (a[:, 1:] + a[:, :-1] + (b[:, 1:] + b[:, :-1]) / 2 + log(2))
    tall = weights.scale * ((a[1:] + a[:-1]) / 2 + log(2) + b[1:] + b[:-1])
    dist = ITG.from_attention(scores, **words, kind=kind)
    expected = {(1, 2): pad(wide + bonus, (0, 1), value=-inf), (2, 1): pad(tall + bonus, (0, 0, 0, 1), value=-inf)}
    expected[1, 1] = weights.scale * (a + b) + weights.bonus
    for shape, terminal in expected.items():
        assert_close(dist.scores.terminals[0, dist.scores.shapes.index(shape)], terminal, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_clear_links_are_found_with_one_word_to_several(kind):
    links = torch.zeros(7, 8)
    links[[0, 1, 2, 2, 3, 4, 5, 6, 6], [0, 3, 1, 2, 4, 4, 5, 6, 7]] = 1
    dist = ITG.from_attention(as_kind(6 * links + torch.randn(7, 8) / 4, kind), kind=kind)
    assert torch.equal(dist.argmax, links) and torch.equal(dist.marginals > 0.5, links > 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("by_word", [False, True])
def test_heads_share_masks_and_padding_changes_nothing(kind, by_word):
    scores = as_kind(torch.randn(3, 2, 6, 5, dtype=torch.float64), kind)
    source_mask = torch.tensor([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 0], [0] * 6])
    target_mask = torch.tensor([[0, 1, 1, 1, 1], [1, 1, 1, 0, 0], [1] * 5]).bool()
    real = (source_mask[:, None, :, None] * target_mask[:, None, None]).bool().expand_as(scores)
    padded = scores.where(real, torch.nan).requires_grad_()
    words = {"source_words": [[0, 1, 2, 3, None, None], [None, None, 0, 1, 2, 2], [0] * 6]} if by_word else {}
    marginals = ITG.from_attention(padded, source_mask, target_mask, **words, kind=kind).marginals
    assert marginals.shape == (3, 2, 4 if by_word else 6, 5) and not marginals[2].any()
    for pair in (0, 1):
        alone = ITG.from_attention(scores[pair][:, source_mask[pair] > 0][..., target_mask[pair]], kind=kind).marginals
        rows = slice(alone.shape[1]) if by_word else source_mask[pair] > 0
        assert_close(marginals[pair][:, rows][..., target_mask[pair]], alone)
        assert_close(marginals[pair].sum(), alone.sum())
    marginals.square().sum().backward()
    assert not padded.grad[~real].any() and padded.grad[real].isfinite().all() and padded.grad[real].all()


@pytest.mark.parametrize("kind", KINDS)
def test_gradients(kind):
    scores = as_kind(torch.randn(4, 4, dtype=torch.float64), kind).requires_grad_()
    words = {"source_words": [-1, 0, 0, 2], "target_words": [0, 1, 2, 2], "kind": kind}
    assert torch.autograd.gradcheck(lambda own: ITG.from_attention(own, **words).marginals, scores, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_models_own_masking_forbids_links(dtype):
    logits, future = torch.randn(2, 5, 5).to(dtype), torch.ones(5, 5).bool().tril(-1)
    expected = ITG.from_attention(logits.masked_fill(future, -inf)).marginals
    assert expected.dtype == torch.float32 and not expected[:, future].any()
    masked = logits.masked_fill(future, torch.finfo(dtype).min)
    for scores, kind in ((masked, "logits"), (masked.float().softmax(1), "probabilities")):
        marginals = ITG.from_attention(scores.requires_grad_(), kind=kind).marginals
        assert_close(marginals, expected, 1e-4)
        assert torch.autograd.grad(marginals.square().sum(), scores)[0].isfinite().all()


def test_other_keywords_replace_the_defaults():
    logits = torch.randn(2, 4, 5)
    masked = ITG.from_attention(logits, torch.arange(4) < torch.tensor([[4], [2]]))
    assert_close(ITG.from_attention(logits, source_lengths=[4, 2]).marginals, masked.marginals)
    assert list(ITG.from_attention(logits, blocks=None).block_marginals) == [(1, 1)]
    assert not ITG.from_attention(logits, target_null=-inf).null_marginals[1].any()
    for unprunable in ({"grammar": "liug"}, {"inverted": torch.zeros(2, 5, 5)}):
        assert ITG.from_attention(logits, **unprunable, backend="tensor").log_partition.isfinite().all()


@pytest.mark.parametrize("null", [-inf, -1.5, torch.tensor(2.0), torch.tensor([[0.5], [-inf]]).expand(2, 5)])
@pytest.mark.parametrize("hidden", [{"target_mask": [0, 0, 1, 1, 1]}, {"target_words": [None, None, 2, 3, 4]}])
def test_a_masked_position_does_not_pay_for_its_null(null, hidden):
    logits = torch.randn(2, 3, 4, 5)
    own = null[:, None, 2:] if isinstance(null, torch.Tensor) and null.dim() else null
    expected = ITG.from_attention(logits[..., 2:], target_null=own).log_partition
    assert expected.isfinite().all()
    assert_close(ITG.from_attention(logits, **hidden, target_null=null).log_partition, expected, 1e-5)


def test_a_long_pair_is_pruned_by_default():
    links = torch.eye(120).roll(50, 1)
    dist = ITG.from_attention(8 * links + torch.randn(120, 120) / 2)
    assert torch.equal(dist.argmax, links) and not dist.exact


def test_likelihood_guides_the_attention():
    gold = torch.eye(8)[[0, 2, 1, 3, 4, 7, 5, 6]].repeat_interleave(torch.tensor([1, 2, 1, 1, 3, 1, 1, 1]), 1).bool()
    logits = torch.randn(gold.shape, requires_grad=True)
    optimizer = torch.optim.Adam([logits], 0.3)
    for _ in range(20):
        optimizer.zero_grad()
        likelihood(ITG.from_attention(logits), gold).backward()
        optimizer.step()
    assert torch.equal(logits.argmax(0), gold.int().argmax(0))


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 3), (2, 3, 0), (2, 1, 1)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_smallest_pairs(shape, kind):
    marginals = ITG.from_attention(torch.ones(shape), target_words=list(range(shape[2])), kind=kind).marginals
    assert marginals.shape[:2] == shape[:2] and (marginals > 0.9).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "weights"}, "kind must be"),
        ({"scores": torch.zeros(3)}, "scores must be a floating-point tensor"),
        ({"scores": torch.full((2, 3, 4), torch.nan)}, r"scores\[0, 0, 0\] is nan"),
        ({"scores": -torch.ones(2, 3, 4), "kind": "probabilities"}, r"scores\[0, 0, 0\] is -1: a probability"),
        ({"scores": torch.full((2, 3, 4), -inf), "kind": "cosines"}, "a cosine must be finite"),
        ({"source_mask": torch.ones(2, 4)}, r"source_mask must have the shape \[2, 3\]"),
        ({"target_mask": torch.tensor([0, 0, -inf, -inf])}, r"target_mask\[0, 2\] is -inf"),
        ({"source_null": torch.ones(2, 4)}, r"source_null must have the shape \[2, 3\]"),
        ({"source_words": [[0, 1, 2], [0]]}, "source_words must have the shape"),
        ({"source_words": [0.0, 1.0, 2.0]}, "source_words must be integers"),
        ({"target_words": [0, 1, 2, -100]}, r"target_words\[0, 3\] is -100"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        ITG.from_attention(**{"scores": torch.zeros(2, 3, 4)} | arguments)
