"""Choosing a solver by modelled cost and memory."""

import dataclasses

from dask.utils import format_bytes

from dnsgp import costs
from dnsgp.errors import InputError, TooLargeError
from dnsgp.solvers.condensed.solution import CondensedSolution
from dnsgp.solvers.dense import DenseSolution
from dnsgp.solvers.grid.solution import FourierSolution
from dnsgp.solvers.iterative.solution import IterativeSolution
from dnsgp.solvers.lowrank.solution import LowRankSolution
from dnsgp.solvers.problem import Estimate, Problem, Solution

# A new solver is a folder, and an entry here. Those of one name are ways to do the same for the user.
SOLUTIONS: dict[str, type[Solution]] = {
    "dense": DenseSolution,
    "iterative": IterativeSolution,
    "grid": FourierSolution,
    "condensed": CondensedSolution,
    "lowrank": LowRankSolution,
}
SOLVERS = tuple(dict.fromkeys(kind.name for kind in SOLUTIONS.values()))
# A grid makes smaller models and cheaper updates than the other summaries, so they must be this much quicker.
_GRID_PREFERENCE = 2.0


def _estimates(problem: Problem, solver: str) -> list[Estimate]:
    """Of the best solution with this name. A store keeps to the one that began it.

    Pivots fail where ℓ is rough, which their model cannot see, so the next best follows them.
    """
    begun, kinds = problem.stages_in_store(), [kind for kind in SOLUTIONS.values() if kind.name == solver]
    kinds = [kind for kind in kinds if f"{getattr(kind, 'stage', '')}-sizing" in begun] or kinds
    estimates = [kinds[0].estimate(problem)]
    if estimates[0].seconds > 20 * costs.PLAN and problem.scan.least_noise > 0:
        estimates += [kind.estimate(problem) for kind in kinds[1:]]
    possible = sorted(
        (estimate for estimate in estimates if estimate.refusal is None),
        key=lambda one: (one.seconds + one.overrun) * (1 if one.kind == "grid" else _GRID_PREFERENCE),
    )
    if not possible:
        return [dataclasses.replace(estimates[0], refusal=", and ".join(filter(None, (e.refusal for e in estimates))))]
    return possible[: 2 if possible[0].pivots else 1]


def rank_solvers(problem: Problem, solver: str) -> list[Estimate]:
    """The estimates of the solvers that ``solver`` allows, best first. Raises if none can run."""
    # A store is resumed by the solver that began it, whatever the cluster looks like now.
    begun = problem.solver_in_store() if solver == "auto" else None
    estimates: list[Estimate] = []
    for name in SOLVERS if solver == "auto" else [solver]:
        estimates += _estimates(problem, name)
        if not begun and not estimates[0].refusal and estimates[0].seconds < costs.PLAN:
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
