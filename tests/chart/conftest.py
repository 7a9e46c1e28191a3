import os
from importlib.util import find_spec

import pytest
import torch

from itgtorch import ITG

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
interpreted = pytest.mark.skipif(os.environ.get("TRITON_INTERPRET") != "1", reason="Triton is not being interpreted")
on_cuda = [pytest.mark.cuda]


class Engine:
    """A back end on a device. Calling it moves the arguments there and builds an `ITG`."""

    def __init__(self, backend, device):
        self.backend, self.device = backend, device
        self.is_interpreted = (backend, device) == ("triton", "cpu")

    def __call__(self, *arguments, **options):
        return ITG(*self.move(arguments), **self.move(options), backend=self.backend)

    def move(self, value):
        if isinstance(value, dict):
            return {key: self.move(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return tuple(map(self.move, value))
        return value.to(self.device) if isinstance(value, torch.Tensor) else value


@pytest.fixture(
    params=[
        "reference-cpu",
        "tensor-cpu",
        "cpu-cpu",
        pytest.param("triton-cpu", marks=[needs_triton, interpreted]),
        pytest.param("reference-cuda", marks=on_cuda),
        pytest.param("tensor-cuda", marks=on_cuda),
        pytest.param("cpu-cuda", marks=on_cuda),
        pytest.param("triton-cuda", marks=[needs_triton, *on_cuda]),
    ]
)
def engine(request):
    if request.param == "triton-cpu":
        request.getfixturevalue("quick_interpreter")
    return Engine(*request.param.split("-"))


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=on_cuda)])
def device(request):
    return request.param


def pytest_collection_modifyitems(items):
    """Under a grammar that attaches nulls to phrases, `triton` is `tensor`, whose cases run in any event."""

    def repeats_tensor(parameters):
        return parameters.get("engine", "").startswith("triton") and parameters.get("grammar") in ("btg", "lg", "hag")

    items[:] = [item for item in items if not (hasattr(item, "callspec") and repeats_tensor(item.callspec.params))]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
