import pytest


@pytest.fixture
def write(tmp_path):
    """Put text in a file, byte for byte, and give its path."""

    def write(text, name="input"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return write
