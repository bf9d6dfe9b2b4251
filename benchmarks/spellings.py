"""Random jobs in random spellings, against the dense oracle of the tests.

Usage: python benchmarks/spellings.py FIRST_SEED COUNT
"""

import collections
import sys
import tempfile
import traceback
from pathlib import Path

from measuring import say

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from respellings import check


def judge(seed, folder):
    """Return whether a draw was right, wrong, refused or crashed, and the details."""
    try:
        miss, draw = check(seed, folder)
    except Exception as crash:
        return "crashed", "".join(traceback.format_exception(crash, limit=-3))
    if isinstance(miss, Exception):
        return "refused", f"{miss}\n{draw}"
    return "right" if miss <= 1 else "wrong", f"{miss:.3g} times what is allowed\n{draw}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    counts = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            outcome, details = judge(seed, folder)
            counts[outcome] += 1
            if outcome != "right":
                say(f"{seed} {outcome}: {details}")
    say(str(dict(counts)))
