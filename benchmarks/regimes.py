"""Time dnsgp's fit against plain CG on the paper's algorithm, in the two regimes of its section 6.2.

python benchmarks/regimes.py [--noisy N] [--narrow N] [--run-out] [--quick]

Plain CG would take many minutes, so its time is a measured iteration count times a measured product time,
unless --run-out is given. Distances are between posterior means at 1,000 of the points.
"""

import argparse

from baseline import conjugate_gradients
from measuring import distance, fastest, relative_error, say, timed
from section6 import narrow_regime, noisy_regime

TOL, REFERENCE_TOL, TARGETS = 1e-6, 1e-8, 1000
COUNTED_AT = 100_000


def fit_and_predict(problem, tol):
    posterior = problem.fit(tol)
    return posterior.predict(problem.x[:TARGETS]), posterior.report


def lean_grid(problem):
    """A grid far smaller than the paper's that gives the same matrix: 6 widths of padding and of spectrum."""
    spacing = 1 / (2 + 6 * 0.71 * problem.shrink)
    return {"spacing": spacing, "modes": round(6 / (1.48 * problem.shrink * spacing))}


def compare(title, problem, counted, grid):
    """``counted`` is the problem on which plain CG is run to the end, with ``grid`` changing its settings."""
    say(f"{title}, {problem.count:,} points; distances are RMS / std(y) from dnsgp at tol={REFERENCE_TOL:g}")
    (mean, report), ours = timed(lambda: fit_and_predict(problem, TOL))
    say(f"  dnsgp, tol={TOL:g}: {ours:.2f} s ({report.solver} solver, {report.iterations} iterations)")
    reference = fit_and_predict(problem, REFERENCE_TOL)[0]
    say(f"    distance {distance(mean, reference, problem.y):.1e}")

    matrix, set_up = timed(problem.baseline)
    image = matrix @ problem.v
    product = fastest(lambda: matrix @ problem.v, 3, budget=4)[1]
    error = relative_error(image, problem.dense_rows(problem.v, 30))
    say(f"  baseline: set-up {set_up:.2f} s, product {product:.3f} s with error {error:.1e}")

    solved = matrix if counted is problem and not grid else counted.baseline(**grid)
    (alpha, iterations), seconds = timed(
        lambda: conjugate_gradients(solved, counted.noise_variance, counted.y)
    )
    if solved is matrix:
        theirs, how = set_up + seconds, "run to the end"
    else:
        theirs, how = set_up + iterations * product, "ESTIMATED as set-up + iterations × product"
    say(f"  plain CG: {theirs:.1f} s, {iterations} iterations; {how}")
    if grid:
        change = relative_error(solved @ problem.v, image)
        say(f"    iterations and distance measured on a smaller grid, whose product differs by {change:.0e}")
    if counted is not problem:
        say(f"    iterations and distance measured at {counted.count:,} points, with the same conditioning")
        reference = fit_and_predict(counted, REFERENCE_TOL)[0]
    say(f"    distance {distance((solved @ alpha)[:TARGETS], reference, counted.y):.1e}")
    say(f"  plain CG / dnsgp: {theirs / ours:.1f}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--noisy", type=int, default=1_000_000, help="points; 0 skips the regime")
    parser.add_argument("--narrow", type=int, default=30_000, help="points; 0 skips the regime")
    parser.add_argument("--run-out", action="store_true", help="run plain CG to the end at full size")
    parser.add_argument("--quick", action="store_true", help="the narrow regime only, at 200 points")
    options = parser.parse_args(arguments)
    if options.quick:
        options.noisy, options.narrow = 0, 200
    for regime, count in (noisy_regime, options.noisy), (narrow_regime, options.narrow):
        if not count:
            continue
        fit_and_predict(regime(min(count, 12_000)), TOL)  # Loads and compiles what the timed fit will use.
        problem = regime(count)
        if regime is noisy_regime:
            counted = problem if options.run_out or count <= COUNTED_AT else regime(COUNTED_AT)
            compare("noisy regime", problem, counted, {})
        else:
            compare("narrow regime", problem, problem, {} if options.run_out else lean_grid(problem))


if __name__ == "__main__":
    main()
