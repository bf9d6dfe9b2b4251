"""Reproduce section 6 of Kielstra and Lindsey (2025) through dnsgp.Discretization, with plots.

python benchmarks/paper.py OUTPUT_FOLDER [--only products|solves] [--scale S] [--quick]

Products: error and time against N_t, N_σ, M and N, for both kernels and each dimension that the paper has.
Solves: plain CG in the noisy and the narrow regime, beside dnsgp's own fit. The paper compares with FLAM,
which needs MATLAB and is left out; peers.py compares with Python libraries.
"""

import argparse
import dataclasses

import numpy as np
from baseline import conjugate_gradients
from measuring import fastest, panels, relative_error, save, say, timed
from section6 import REFERENCE, Problem, narrow_regime, noisy_regime

SYMBOLS = {"n_t": "$N_t$", "n_sigma": r"$N_\sigma$", "modes": "$M$", "count": "$N$"}
SHARES = (0.1, 0.2, 0.35, 0.5, 0.75, 1.0)  # of each reference value
SOLVES = {"noisy": (noisy_regime, (1000, 10_000)), "narrow": (narrow_regime, (250, 500, 1000))}
ROWS = 100


def measure_product(problem):
    """The error and the seconds of a product. One over a second runs once, and so includes its planning."""
    operator = problem.discretized()
    result, seconds = fastest(lambda: operator @ problem.v, 4, budget=1)
    return relative_error(result, problem.dense_rows(problem.v, ROWS)), seconds


def sweep(reference, shares, counts, folder):
    """Vary one parameter at a time about ``reference``."""
    held = ", ".join(f"{SYMBOLS[key]} = {value}" for key, value in reference.settings.items())
    values = {
        key: sorted({max(round(share * reference.settings[key]), 2) for share in shares})
        for key in SYMBOLS
        if key in reference.settings
    } | {"count": counts}
    figure, axes = panels(2, len(values), f"{reference.name}: {held}, $N$ = {reference.count:,}", sharex="col")
    at_reference = measure_product(reference)
    for (upper, lower), (key, tried) in zip(axes.T, values.items(), strict=True):
        results = []
        for value in tried:
            change = {key: value} if key == "count" else {"settings": reference.settings | {key: value}}
            problem = dataclasses.replace(reference, **change)
            results.append(at_reference if problem == reference else measure_product(problem))
            say(f"{reference.name}, {key}={value}: error {results[-1][0]:.1e}, {results[-1][1]:.4f} s")
        errors, times = np.transpose(results)
        upper.semilogy(tried, errors, "o-")
        upper.set_ylim(min(1e-10, errors.min() / 3), max(3, 3 * errors.max()))
        lower.plot(tried, times, "o-", color="C1")
        lower.set(xlabel=SYMBOLS[key], **({"xscale": "log", "yscale": "log"} if key == "count" else {"ylim": 0}))
    axes[0, 0].set_ylabel("relative error")
    axes[1, 0].set_ylabel("seconds a product")
    save(figure, folder, f"product_{'matern' if reference.nu else 'gaussian'}_{reference.dim}d")


def measure_solve(name, problem):
    """The seconds of plain CG, its residual under the exact kernel, and the seconds of dnsgp's fit."""
    noise, y = problem.noise_variance, problem.y
    (alpha, iterations), seconds = timed(lambda: conjugate_gradients(problem.discretized(), noise, y))
    exact = problem.dense_rows(alpha, 1000)
    residual = relative_error(exact + noise * alpha[: len(exact)], y[: len(exact)])
    posterior, fit = fastest(lambda: problem.fit(1e-6), 2)
    say(
        f"{name} regime, N={problem.count}: plain CG {seconds:.2f} s, {iterations} iterations, "
        f"residual {residual:.1e}; fit at tol=1e-6 {fit:.3f} s ({posterior.report.solver} solver)"
    )
    return seconds, residual, fit


def solves(regimes, scale, folder):
    say("FLAM needs MATLAB and is left out; see peers.py. Residuals are over up to 1,000 dense rows.")
    figure, axes = panels(2, len(regimes), "Solves: squared exponential, 2-D", sharex="col")
    for (upper, lower), (name, (regime, counts)) in zip(axes.T, regimes.items(), strict=True):
        counts = [round(scale * count) for count in counts]
        plain, residuals, fits = np.transpose([measure_solve(name, regime(count)) for count in counts])
        upper.loglog(counts, plain, "o-", label="plain CG, the paper's plan")
        upper.loglog(counts, fits, "s-", label="GaussianProcess.fit")
        upper.set(title=f"{name} regime", ylabel="seconds")
        upper.legend()
        lower.loglog(counts, residuals, "o-")
        lower.set(xlabel="$N$", ylabel="relative residual of plain CG")
        lower.set_xticks(counts, [f"{count:,}" for count in counts])
        lower.set_xticks([], minor=True)
    save(figure, folder, "solves")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", help="where the plots go")
    parser.add_argument("--only", choices=["products", "solves"])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the sizes of the solves")
    parser.add_argument("--quick", action="store_true", help="one small sweep and one small solve")
    options = parser.parse_args(arguments)
    warm_up = Problem(1.5, 1, 100, REFERENCE[1.5, 1])
    warm_up.discretized() @ warm_up.v
    if options.only != "solves":
        if options.quick:
            sweep(Problem(1.5, 1, 500, REFERENCE[1.5, 1]), (1,), (200, 500), options.folder)
        for (nu, dim), settings in () if options.quick else REFERENCE.items():
            shares = SHARES if dim < 3 else (0.25, 0.5, 1.0)
            sweep(Problem(nu, dim, 10_000, settings), shares, (1000, 10_000, 100_000), options.folder)
    if options.only != "products":
        solves({"narrow": (narrow_regime, (50,))} if options.quick else SOLVES, options.scale, options.folder)


if __name__ == "__main__":
    main()
