"""Time dnsgp's product against the paper's algorithm and against the library calls inside it; time start-up.

python benchmarks/product_speed.py [--points N] [--quick]

Each time is the least of several products after the first. Errors are against 100 dense rows.
"""

import argparse
import contextlib
import subprocess
import sys
from unittest import mock

import dask
import finufft
from baseline import CORES
from measuring import fastest, relative_error, say, timed
from section6 import REFERENCE, Problem

import dnsgp
from dnsgp.product import tiled as engine

CASES = [(None, 2, 1e-6), (None, 3, 1e-6), (1.5, 2, 2e-4)]  # ν, d and dnsgp's tol
START_UP = {
    "import xarray, dask.array": ["-c", "import xarray, dask.array"],
    "import dnsgp": ["-c", "import dnsgp"],
    "dnsgp --help": ["-m", "dnsgp", "--help"],
}


@contextlib.contextmanager
def inner_calls():
    """Collect the seconds of each FINUFFT execution and sparse product."""
    spent = []

    def recorded(function):
        def wrapper(*args, **kwargs):
            result, seconds = timed(lambda: function(*args, **kwargs))
            spent.append(seconds)
            return result

        return wrapper

    with contextlib.ExitStack() as stack:
        for owner, name in (finufft.Plan, "execute"), (finufft.Plan, "execute_adjoint"), (engine, "multiply"):
            stack.enter_context(mock.patch.object(owner, name, recorded(getattr(owner, name))))
        yield spent


def overhead(operator, v, repeats):
    """The seconds of the fastest product on one thread, and of the library calls inside that product."""
    runs = []
    for _ in range(repeats):
        with dask.config.set(scheduler="synchronous"), inner_calls() as spent:
            runs.append((timed(lambda: operator @ v)[1], sum(spent)))
    return min(runs)


def measure(name, build, problem, exact, repeats):
    operator, set_up = timed(build)
    operator @ problem.v
    result, seconds = fastest(lambda: operator @ problem.v, repeats, budget=6)
    say(f"  {name:<46} {seconds:7.3f} s  error {relative_error(result, exact):.1e}  (set-up {set_up:.1f} s)")
    return operator, seconds


def compare(problem, tol, repeats):
    say(f"{problem.name}, {problem.count:,} points, {CORES} cores")
    exact = problem.dense_rows(problem.v, 100)
    settings = ", ".join(f"{key}={value}" for key, value in problem.settings.items())
    theirs = measure(f"baseline, {settings}", problem.baseline, problem, exact, repeats)[1]
    operator, ours = measure(
        f"dnsgp, tol={tol:g}",
        lambda: dnsgp.KernelOperator(problem.kernel, problem.x, tol=tol),
        problem,
        exact,
        repeats,
    )
    say(f"  baseline / dnsgp: {theirs / ours:.1f}")
    whole, inside = overhead(operator, problem.v, repeats)
    say(f"  one thread: {whole:.3f} s / FINUFFT and sparse calls {inside:.3f} s = {whole / inside:.2f}")


def start_up(repeats):
    def run(arguments):
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)

    say("start-up, in a new interpreter")
    times = []
    for name, arguments in START_UP.items():
        times.append(fastest(lambda arguments=arguments: run(arguments), repeats)[1])
        say(f"  {name:<26} {times[-1]:.2f} s  ({times[-1] - times[0]:+.2f} s)")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--points", type=int, default=300_000)
    parser.add_argument("--quick", action="store_true", help="the first case only, at 2,000 points and M = 40")
    options = parser.parse_args(arguments)
    count, cases, repeats = (2000, CASES[:1], 1) if options.quick else (options.points, CASES, 5)
    for nu, dim, tol in cases:
        settings = REFERENCE[nu, dim] | ({"modes": 40} if options.quick else {})
        compare(Problem(nu, dim, count, settings), tol, repeats)
    start_up(repeats)


if __name__ == "__main__":
    main()
