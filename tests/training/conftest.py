import sys

import pytest


@pytest.fixture(autouse=True)
def in_scratch_folder(request, tmp_path, monkeypatch):
    """The test's own file stands for the user's module `mine`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mine", request.module)
