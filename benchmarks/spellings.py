"""Random labelled jobs in random spellings, against the dense oracle of the tests.

Usage: python benchmarks/spellings.py FIRST_SEED COUNT
"""

import collections
import sys
import tempfile
from pathlib import Path

from measuring import say

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from respellings import check

if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    counts = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            try:
                miss, draw = check(seed, folder)
                outcome = "refused" if isinstance(miss, Exception) else "right" if miss <= 1 else "wrong"
            except Exception as error:
                outcome, miss, draw = "crashed", repr(error), ""
            counts[outcome] += 1
            if outcome != "right":
                say(f"{seed} {outcome}: {miss}; {draw}")
    say(str(dict(counts)))
