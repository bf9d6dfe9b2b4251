"""A reader, in a folder of its own."""

import pytest

from dnsgp.io.options import ReadOptions
from dnsgp.io.reading import Reader


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """A function that makes a Reader with some options. Files are written to, and read from, the current folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scratch").mkdir()
    return lambda **options: Reader(ReadOptions(**options), str(tmp_path / "scratch"))
