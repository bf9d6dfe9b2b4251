"""Choosing a solver by modelled cost and memory."""

import dataclasses

from dask.utils import format_bytes

from dnsgp.errors import InputError, TooLargeError
from dnsgp.inputs.source import Source
from dnsgp.solvers.condensed.sizing import estimate_condensed
from dnsgp.solvers.condensed.solution import CondensedSolution
from dnsgp.solvers.dense import DenseSolution, estimate_dense
from dnsgp.solvers.grid.sizing import estimate_fourier
from dnsgp.solvers.grid.solution import FourierSolution
from dnsgp.solvers.iterative.solution import IterativeSolution, estimate_iterative
from dnsgp.solvers.problem import Estimate, Problem, Solution

# Estimating the other solvers would take about as long as this.
_NEGLIGIBLE_SECONDS = 0.1
# A grid makes smaller models and cheaper updates, so pseudo-observations must save this factor on a fit of this many seconds.
_CONDENSING_GAIN, _SHORT_SECONDS = 2.0, 2.0
# Pseudo-observations that are most of the points summarise little, so they must save this much as well.
_UNCONDENSED_SECONDS = 20.0


def estimate_streaming(problem: Problem) -> Estimate:
    """The better way to summarise the points: on a Fourier grid or by pseudo-observations. A store keeps to the one begun."""
    begun = problem.stages_in_store()
    if f"{CondensedSolution.stage}-sizing" in begun:
        return estimate_condensed(problem)
    fourier = estimate_fourier(problem)
    if begun or fourier.seconds < _SHORT_SECONDS or problem.scan.least_noise == 0:
        return fourier
    condensed = estimate_condensed(problem)
    if fourier.refusal and condensed.refusal:
        return dataclasses.replace(fourier, refusal=f"{fourier.refusal}, and {condensed.refusal}")
    handicap = _UNCONDENSED_SECONDS if 2 * condensed.pseudo_observations > problem.scan.count else 0.0
    to_beat = _CONDENSING_GAIN * (condensed.seconds + condensed.overrun) + handicap
    return condensed if not condensed.refusal and to_beat < fourier.seconds else fourier


SOLVERS = {"dense": estimate_dense, "iterative": estimate_iterative, "streaming": estimate_streaming}


def fit_as_estimated(estimate: Estimate, problem: Problem, source: Source) -> Solution:
    if estimate.solver == "streaming":
        return (CondensedSolution if estimate.pseudo_observations else FourierSolution).fit(problem, source)
    return (DenseSolution if estimate.solver == "dense" else IterativeSolution).fit(problem, source)


def rank_solvers(problem: Problem, solver: str) -> list[Estimate]:
    """The estimates of the solvers that ``solver`` allows, best first. Raises if none can run."""
    # A store is resumed by the solver that began it, whatever the cluster looks like now.
    begun = problem.solver_in_store() if solver == "auto" else None
    estimates = []
    for name in SOLVERS if solver == "auto" else [solver]:
        estimates.append(SOLVERS[name](problem))
        if not begun and not estimates[0].refusal and estimates[0].seconds < _NEGLIGIBLE_SECONDS:
            break
    estimates.sort(key=lambda estimate: (estimate.refusal is not None, estimate.solver != begun, estimate.seconds))
    if estimates[0].refusal is None:
        return estimates
    if solver == "streaming" and problem.scan.least_noise == 0:
        raise InputError(
            "solver='streaming' needs a positive noise_std at every point; received zero. Use solver='auto'."
        )
    reasons = " ".join(f"The {estimate.solver} solver cannot run: {estimate.refusal}." for estimate in estimates)
    otherwise = "fit a smaller region" if solver == "auto" else "use solver='auto'"
    raise TooLargeError(
        f"{reasons} The memory limit is {format_bytes(int(problem.resources.memory))} a worker. "
        f"Loosen tol, raise memory_limit, or {otherwise}."
    )
