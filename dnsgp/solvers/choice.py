"""Choosing a solver by modelled cost and memory."""

from collections.abc import Callable
from typing import NamedTuple

from dask.utils import format_bytes

from dnsgp.engine.source import Source
from dnsgp.errors import InputError, TooLargeError
from dnsgp.solvers.dense import DenseSolution, estimate_dense
from dnsgp.solvers.iterative import IterativeSolution, estimate_iterative
from dnsgp.solvers.problem import Estimate, Problem, Solution
from dnsgp.solvers.sizing import estimate_streaming
from dnsgp.solvers.streaming import StreamingSolution


class Solver(NamedTuple):
    estimate: Callable[[Problem], Estimate]
    fit: Callable[[Problem, Source], Solution]


SOLVERS = {
    "dense": Solver(estimate_dense, DenseSolution.fit),
    "iterative": Solver(estimate_iterative, IterativeSolution.fit),
    "streaming": Solver(estimate_streaming, StreamingSolution.fit),
}
# Estimating the other solvers would take about as long as this.
_NEGLIGIBLE_SECONDS = 0.1


def rank_solvers(problem: Problem, solver: str) -> list[Estimate]:
    """The estimates of the solvers that ``solver`` allows, best first. Raises if none can run."""
    # A store is resumed by the solver that began it, whatever the cluster looks like now.
    begun = problem.solver_in_store() if solver == "auto" else None
    estimates = []
    for name in SOLVERS if solver == "auto" else [solver]:
        estimates.append(SOLVERS[name].estimate(problem))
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
