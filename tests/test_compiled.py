"""The notice that a first run is compiling."""

import io
import sys

import numba
import pytest

from dnsgp.compiled import jit


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "notices"), [(Terminal, 1), (io.StringIO, 0)])
def test_compiling_is_announced_once_and_only_on_a_terminal(monkeypatch, stream, notices):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(jit._NOTICE, "said", False)

    def double(x):
        return 2 * x

    assert numba.njit(double)(1) == 2
    assert not sys.stderr.getvalue(), "the user's own code is not announced"
    double.__module__ = "dnsgp.example"
    assert [numba.njit(double)(x) for x in (1, 1.5)] == [2, 3]
    assert sys.stderr.getvalue().count("compiling") == notices
