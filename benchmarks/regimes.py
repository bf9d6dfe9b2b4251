"""Time dnsgp's fit against plain CG on the paper's algorithm, in the two regimes of its section 6.2.

python benchmarks/regimes.py [--noisy N] [--narrow N] [--run-out] [--quick]

Plain CG would take many minutes, so its time is a measured iteration count times a measured product time,
unless --run-out is given. The noisy regime's conditioning does not depend on its size, so its iterations are
counted on fewer points. Distances are between posterior means at 1,000 of the points.
"""

import argparse

from baseline import conjugate_gradients
from measuring import distance, fastest, relative_error, say, timed
from section6 import narrow_regime, noisy_regime

import dnsgp

TOL, REFERENCE_TOL, TARGETS = 1e-6, 1e-8, 1000


def fit_and_predict(problem, tol):
    posterior = problem.fit(tol)
    return posterior.predict(problem.x[:TARGETS]), posterior.report


def compare(title, problem, counted):
    """Plain CG's iterations are counted on the problem ``counted``. If that is None, it is run out."""
    say(f"{title}, {problem.count:,} points; distances are RMS / std(y) from dnsgp at tol={REFERENCE_TOL:g}")
    (mean, report), ours = timed(lambda: fit_and_predict(problem, TOL))
    say(f"  dnsgp, tol={TOL:g}: {ours:.2f} s ({report.solver} solver, {report.iterations} iterations)")
    reference = fit_and_predict(problem, REFERENCE_TOL)[0]
    say(f"    distance {distance(mean, reference, problem.y):.1e}")

    matrix, set_up = timed(problem.baseline)
    image, product = fastest(lambda: matrix @ problem.v, 4, budget=10)
    error = relative_error(image, problem.dense_rows(problem.v, 30))
    say(f"  baseline: set-up {set_up:.2f} s, product {product:.3f} s with error {error:.1e}")

    solved = counted or problem
    if counted:
        matrix = dnsgp.KernelOperator(counted.kernel, counted.x, tol=REFERENCE_TOL)
    (alpha, iterations), seconds = timed(lambda: conjugate_gradients(matrix, solved.noise_variance, solved.y))
    theirs = set_up + (iterations * product if counted else seconds)
    say(f"  plain CG: {theirs:.1f} s, {iterations} iterations")
    if counted:
        change = relative_error(matrix @ counted.v, counted.baseline() @ counted.v)
        say("    ESTIMATED as the baseline's set-up + iterations × its product")
        say(f"    iterations and distance were measured at {counted.count:,} points, with dnsgp's product,")
        say(f"    which differs from the baseline's by {change:.0e}")
    if solved.count != problem.count:
        reference = fit_and_predict(solved, REFERENCE_TOL)[0]
    say(f"    distance {distance((matrix @ alpha)[:TARGETS], reference, solved.y):.1e}")
    say(f"  plain CG / dnsgp: {theirs / ours:.1f}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--noisy", type=int, default=1_000_000, help="points; 0 skips the regime")
    parser.add_argument("--narrow", type=int, default=30_000, help="points; 0 skips the regime")
    parser.add_argument("--counted-at", type=int, default=100_000, help="points for the noisy regime's count")
    parser.add_argument("--run-out", action="store_true", help="run plain CG to the end at full size")
    parser.add_argument("--quick", action="store_true", help="the narrow regime only, at 200 points")
    options = parser.parse_args(arguments)
    if options.quick:
        options.noisy, options.narrow = 0, 200
    else:
        for solver in "iterative", "streaming":  # Loads and compiles what the timed fits will use.
            narrow_regime(300).fit(TOL, solver).predict([[0.0, 0.0]])
    for title, regime, count, counted_at in (
        ("noisy regime", noisy_regime, options.noisy, min(options.noisy, options.counted_at)),
        ("narrow regime", narrow_regime, options.narrow, options.narrow),
    ):
        if count:
            compare(title, regime(count), None if options.run_out else regime(counted_at))


if __name__ == "__main__":
    main()
