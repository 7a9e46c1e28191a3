import random
import re

import pytest
import torch

from itgtorch import ITG, Grammar, InputError
from itgtorch.chart.grammar import GRAMMARS
from tests.chart.brute_force import BLOCKS, Enumeration, assert_close, derivations, random_pair

PRINTED_HAG = Grammar(
    str(GRAMMARS["hag"]).replace("N' → I11", "N' → I00").replace("I' → N11", "I' → N00"), sentinels="both"
)


def test_masks_are_over_parent_left_and_right():
    lg = Grammar.named("lg")
    a, b = lg.symbols.index("A"), lg.symbols.index("B")
    assert lg.straight[a, a, b] and not lg.straight[a, b, a]
    assert lg.inverted[b, b, a] and not lg.inverted[b, a, b]
    assert (lg.straight.sum(), lg.inverted.sum()) == (6, 6)


@pytest.mark.parametrize("grammar", GRAMMARS.values(), ids=GRAMMARS)
def test_a_grammar_reads_back_what_it_prints(grammar):
    assert Grammar(str(grammar), sentinels=grammar.sentinels) == grammar == eval(repr(grammar))


def test_plain_ascii_and_comments():
    assert Grammar("\ufeff# Wu\rA -> [A A] | <A A>\r\nA -> e/f | e/eps | eps/f  # words") == Grammar.named("BTG")


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("S → [S T]", "line 1: T is neither a terminal nor the parent of a rule"),
        ("S → e/f\nS [S S]", "line 2: expected one nonterminal"),
        ("e/f → S", "line 1: expected one nonterminal"),
        ("S → [S S S]", "line 1: expected [L R], <L R> or one symbol, not '[S S S]'"),
        ("S → e/f |", "not ''"),
        ("S → T | e/f\nT → S", "form a cycle"),
        ("\n", "no rules"),
    ],
)
def test_faults_are_named(rules, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Grammar(rules)


@pytest.mark.parametrize(
    ("grammar", "ambiguous"),
    [*((GRAMMARS[name], name in ("btg", "lg", "hag")) for name in GRAMMARS), (PRINTED_HAG, False)],
)
def test_all_derive_the_same_alignments_with_the_same_rule_counts(grammar, ambiguous):
    shapes = ((1, 1), *BLOCKS)
    found = derivations(grammar, 3, 3, shapes)
    assert found.keys() == derivations(GRAMMARS["lgfn"], 3, 3, shapes).keys()
    assert (max(found.values()) > 1) == ambiguous


def random_grammar(seed):
    draw = random.Random(seed)
    symbols, lines = ["S", "T", "U", "e/f", "e/ε", "ε/f"], []
    for number, parent in enumerate(symbols[:3]):
        binary = [draw.choice(["[{} {}]", "<{} {}>"]).format(*draw.choices(symbols, k=2)) for _ in range(4)]
        lines.append(f"{parent} → " + " | ".join(binary + draw.sample(symbols[number + 1 :], 3)))
    return Grammar("\n".join(lines), sentinels=["none", "end", "both"][seed % 3])


@pytest.mark.parametrize("backend", ["reference", "tensor", "cpu"])
@pytest.mark.parametrize("seed", range(12))
def test_a_users_grammar_equals_enumeration(seed, backend):
    grammar, arguments = random_grammar(seed), random_pair(2, 3, ((1, 2),))
    truth, dist = Enumeration(arguments, grammar), ITG(**arguments, grammar=grammar, backend=backend)
    assert dist.count.item() == truth.count
    assert_close(dist.marginals[0], truth.marginals)
    assert_close(dist.topk(5)[0][:, 0], truth.best(5))
    assert_close(dist.log_prob(truth.links[:, None])[:, 0], truth.log_probs)


@pytest.mark.parametrize("seed", range(12, 24))
def test_the_sweep_equals_the_reference_on_a_padded_batch(seed):
    arguments = random_pair(4, 5, ((1, 2), (3, 1)), batch=3, forbid=0.05) | {"inverted": torch.randn(3, 5, 5, 6, 6)}
    options = {"grammar": random_grammar(seed), "source_lengths": [4, 3, 0], "target_lengths": [5, 5, 2]}
    ours, theirs = (ITG(**arguments, **options, backend=backend) for backend in ("tensor", "reference"))
    for a, b in zip(
        *([dist.log_partition, *dist.expected_counts, dist.topk(3)[0]] for dist in (ours, theirs)), strict=True
    ):
        assert_close(a, b)


def test_links_that_only_other_grammars_derive_have_no_probability(engine):
    dist = engine(torch.zeros(1, 2, 2), grammar=Grammar("S → e/f | [S e/f]"))
    assert_close(dist.log_prob(torch.stack([torch.eye(2), 1 - torch.eye(2)])[:, None]), [[0], [-torch.inf]], 1e-6)


@pytest.mark.parametrize("rules", ["S → [S S]", "S → e/f"])
def test_a_grammar_that_cannot_cover_the_pair(engine, rules):
    dist = engine(torch.zeros(1, 2, 2), grammar=Grammar(rules))
    assert dist.count == dist.log_partition.exp() == dist.max.exp() == dist.marginals.sum() == dist.sample().sum() == 0
