"""Random problems against the dense oracle of the tests. No answer may be over tol in silence.

Usage: python benchmarks/sweep.py FIRST_SEED COUNT [--set KEY=VALUE ...] [--log FILE] [--seconds S]
       python benchmarks/sweep.py --summary FILE
"""

import argparse
import ast
import collections
import json
import signal
import sys
import time
from concurrent.futures import InvalidStateError
from pathlib import Path

import dask
import numpy as np
from measuring import say
from numba.core.compiler_lock import global_compiler_lock

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from problems import judge, make_problem


class OutOfTime(BaseException):
    """Not an Exception, so that nothing on the way catches it."""


def stop(*_):
    # An interrupted compilation would break every later problem. The timer fires again in a second.
    if not global_compiler_lock.is_locked():
        raise OutOfTime


def run(seed, changes, seconds):
    try:
        problem = make_problem(seed, **changes)
    except np.linalg.LinAlgError:
        return {"seed": seed, "verdict": "beyond the oracle"}
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        outcome = judge(problem)
    except OutOfTime:
        outcome = {"verdict": "stopped"}
    except Exception as error:
        # The signal can leave Dask's own futures in a state that raises another error, and ctypes wraps it in one.
        is_stopped = isinstance(error, InvalidStateError) or OutOfTime.__name__ in str(error)
        outcome = {"verdict": "stopped" if is_stopped else "crashed", "message": repr(error)}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return {"seed": seed, **problem.settings, **outcome, "cpu": time.process_time() - start}


def summarise(rows):
    say(f"{len(rows)} problems in {sum(row.get('cpu', 0) for row in rows):.0f} CPU seconds")
    for key in ("verdict", "std", "solution", "passes"):
        say(f"{key}: {dict(collections.Counter(row[key] for row in rows if key in row))}")
    say(f"refused: {dict(collections.Counter(row['route'] for row in rows if row['verdict'] == 'refused'))}")
    for verdict in ("over", "crashed", "stopped"):
        say(f"{verdict}: {[(row['seed'], round(row.get('error', 0), 1)) for row in rows if row['verdict'] == verdict]}")
    say(f"std over: {[(row['seed'], round(row['std error'][1], 2)) for row in rows if row.get('std') == 'over']}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("--set", nargs="*", default=[], help="fix a setting of tests/problems.py, as repeats=80")
    parser.add_argument("--log", type=Path, help="append a line of JSON for each problem")
    parser.add_argument("--summary", type=Path, help="only summarise such a log")
    parser.add_argument("--seconds", type=float, default=30, help="CPU time after which a problem is stopped")
    options = parser.parse_args()
    if options.summary:
        summarise([json.loads(line) for line in options.summary.read_text().splitlines()])
        return
    signal.signal(signal.SIGPROF, stop)
    changes, rows = {key: ast.literal_eval(value) for key, value in (one.split("=") for one in options.set)}, []
    with dask.config.set(scheduler="synchronous", num_workers=1):
        for seed in range(options.first, options.first + options.count):
            rows.append(run(seed, changes, options.seconds))
            if options.log:
                with options.log.open("a") as log:
                    print(json.dumps(rows[-1]), file=log)
    summarise(rows)


if __name__ == "__main__":
    main()
