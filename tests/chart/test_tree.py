import subprocess
import sys

import pytest

from itgtorch import Grammar
from itgtorch.chart.tree import Tree
from tests.chart.brute_force import BLOCKS, derivations


@pytest.mark.parametrize(
    ("links", "n", "m", "text"),
    [
        ([], 0, 0, "[]"),
        ([], 1, 2, "[0/ε ε/0 ε/1]"),
        ([(0, 0)], 1, 1, "0/0"),
        ([(0, 2), (1, 1), (2, 0)], 3, 3, "<0/2 1/1 2/0>"),
        ([(0, 0), (1, 3), (2, 2)], 4, 4, "[0/0 <1/3 [ε/1 2/2]> 3/ε]"),
        ([(0, 1), (0, 2), (1, 0), (2, 0)], 3, 3, "<0/1+2 1+2/0>"),
    ],
)
def test_the_bracketed_form(links, n, m, text):
    assert str(Tree.from_links(links, n, m)) == text


def test_words():
    tree = Tree.from_links([(0, 1), (0, 2), (1, 0)], 2, 3)
    assert tree.format(["not", "know"], ["sais", "ne", "pas"]) == "<not/ne+pas know/sais>"


def test_every_alignment_has_a_tree_whose_children_tile_their_parent():
    for terminals, _, inversions in derivations(Grammar.named("lgfn"), 4, 4, ((1, 1), *BLOCKS)):
        links = sorted((i + x, j + y) for i, j, a, b in terminals for x in range(a) for y in range(b))
        tree = Tree.from_links(links, 4, 4)
        assert tree.links == links and tree.source == tree.target == range(4) and Tree.parse(str(tree)) == tree
        assert sum(len(node.children) - 1 for node in tree.walk() if node.kind == "inverted") == inversions
        for node in filter(lambda node: node.children, tree.walk()):
            assert [i for child in node.children for i in child.source] == list(node.source)
            in_target_order = node.children[:: -1 if node.kind == "inverted" else 1]
            assert [j for child in in_target_order for j in child.target] == list(node.target)


@pytest.mark.parametrize(
    ("links", "cause"),
    [
        ([(0, 1), (1, 3), (2, 0), (3, 2)], "inside-out"),
        ([(0, 0), (0, 2)], "not part of a full block"),
        ([(0, 0), (2, 0)], "not part of a full block"),
        ([(0, 4)], "outside a pair"),
    ],
)
def test_links_without_a_tree(links, cause):
    with pytest.raises(ValueError, match=cause):
        Tree.from_links(links, 4, 4)


@pytest.mark.parametrize("text", ["", "[a/b]", "<0/0 1/1>", "[0/0 1/1"])
def test_text_that_is_no_tree(text):
    with pytest.raises(ValueError, match="not a tree"):
        Tree.parse(text)


def test_a_tree_deeper_than_the_recursion_limit_prints():
    zigzag = [(i, i // 2 if i % 2 == 0 else 1999 - i // 2) for i in range(2000)]
    assert Tree.parse(str(Tree.from_links(zigzag, 2000, 2000))).links == zigzag


def test_it_needs_no_torch():
    script = "import sys, itgtorch.chart.tree; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
