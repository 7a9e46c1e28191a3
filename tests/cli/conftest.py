from pathlib import Path

import pytest

from itgtorch.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, after writing the files that it is given. Gives the standard output."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, **files):
        for name, content in files.items():
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        found = main(line.split())
        out, run.errors = capsys.readouterr()
        assert found == status, run.errors
        return out

    return run
