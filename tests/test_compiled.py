"""The notice that a first run is compiling."""

import io
import subprocess
import sys

import numba
import pytest

from dnsgp.compiled import jit

IMPORT = "from dnsgp.compiled.jit import jit\n"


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


def test_the_disk_cache_sees_a_changed_helper_and_survives_damage(tmp_path):
    def run(factor):
        (tmp_path / "helper.py").write_text(f"{IMPORT}@jit\ndef scaled(x):\n    return {factor} * x\n")
        command = [sys.executable, "-B", "-c", "import user; print(user.twice(1))"]
        return int(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)

    (tmp_path / "user.py").write_text(
        f"{IMPORT}from helper import scaled\n@jit\ndef twice(x):\n    return 2 * scaled(x)\n"
    )
    assert [run(1), run(11)] == [2, 22]
    cached = list(tmp_path.rglob("*.nbc"))
    assert cached
    for path in cached:
        path.write_bytes(path.read_bytes()[:100])
    assert run(11) == 22
