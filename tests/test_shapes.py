"""The shapes in the signatures are true. A process of its own checks them at every call of a tour of the library."""

import functools
import inspect
import subprocess
import sys
import types
import typing
from pathlib import Path

import jaxtyping

PACKAGE = Path(__file__).parents[1] / "itgtorch"
TOUR = """
import sys, jaxtyping, torch
import tests.test_shapes
from torch.distributions import kl_divergence

jaxtyping.install_import_hook(sys.argv[1:], "tests.test_shapes.checked")
from itgtorch import ITG, Aligner, Reordering, losses
from itgtorch.chart.links import spread

def tour(dist):
    results = dist.log_partition, dist.marginals, dist.entropy, dist.max, kl_divergence(dist, dist)
    sum(each.square().sum() for each in (*results, dist.log_prob(dist.argmax), dist.rsample(2, 1.0))).backward()
    dist.topk(3), dist.sample((2, 3)), dist.count, dist.span_marginals, dist.trees, dist.variance

for batch in ((2,), (2, 3), ()):
    link, rules = (torch.randn(*batch, *shape, requires_grad=True) for shape in ((3, 4), (4, 4)))
    for backend, grammar in (("cpu", "lgfn"), ("tensor", "lgfn"), ("tensor", "btg"), ("reference", "lgfn")):
        options = {"blocks": {(1, 2): link}, "inverted": rules, "backend": backend, "grammar": grammar}
        tour(ITG(link, **options))
    dist = ITG(link).given(forbidden=link > 1)
    dist.null_marginals, dist.block_marginals, dist.exact
    losses.likelihood(dist, link > 0), losses.hinge(dist, link > 0), losses.mira(dist, link > 0, parameters=[link])
    tour(Reordering(rules, 0.0))
ITG(torch.randn(1, 30, 30), beam=6.0).marginals
Aligner.load(compiled=False).align([("a b c".split(), "c b a d".split())], trees=True)

try:
    spread(torch.zeros(3), ((1, 1),))
except (TypeError, AssertionError):
    print("checked")
"""


def fits(value, hint):
    """Only the hints that state a shape are looked at, alone or within a tuple or a union."""
    if typing.get_origin(hint) is tuple and ... not in hint.__args__:
        return all(map(fits, value, hint.__args__))
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return value is None or any(fits(value, each) for each in hint.__args__ if each is not type(None))
    return isinstance(value, hint) if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray) else True


def checked(function):
    hints, signature = getattr(function, "__annotations__", {}), inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments, **options):
        result = function(*arguments, **options)
        values = signature.bind(*arguments, **options).arguments | {"return": result}
        several = {name for name, each in signature.parameters.items() if each.kind == each.VAR_POSITIONAL}
        values = [(name, each) for name, value in values.items() for each in (value if name in several else [value])]
        if wrong := [name for name, value in values if not fits(value, hints.get(name))]:
            raise TypeError(f"{function.__qualname__}: {wrong}")
        return result

    return call


def test_every_call_has_the_shapes_that_its_signature_states():
    modules = [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for path in PACKAGE.glob("**/*.py")
        if "from jaxtyping" in (text := path.read_text("utf-8")) and "@kernel" not in text and "@helper" not in text
    ]
    run = subprocess.run([sys.executable, "-c", TOUR, *modules], cwd=PACKAGE.parent, capture_output=True, text=True)
    assert run.stdout == "checked\n", run.stderr[-4000:]
