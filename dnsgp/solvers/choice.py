"""Choosing a solver by modelled cost and memory."""

import dataclasses
import itertools
from collections.abc import Iterator

from dask.utils import format_bytes

from dnsgp import costs
from dnsgp.errors import AccuracyError, InputError, TooLargeError
from dnsgp.inputs.source import Source
from dnsgp.solvers.condensed.solution import CondensedSolution
from dnsgp.solvers.dense import DenseSolution
from dnsgp.solvers.grid.solution import FourierSolution
from dnsgp.solvers.iterative.solution import IterativeSolution
from dnsgp.solvers.lowrank.solution import LowRankSolution
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Estimate, Solution
from dnsgp.solvers.sums.solution import DenseSum, IterativeSum
from dnsgp.solvers.windowed.solution import WindowedSolution

# A new solver is a folder, and an entry here. Those of one name are ways to do the same for the user.
SOLUTIONS: dict[str, type[Solution]] = {
    "dense": DenseSolution,
    "iterative": IterativeSolution,
    "grid": FourierSolution,
    "condensed": CondensedSolution,
    "lowrank": LowRankSolution,
    "dense sum": DenseSum,
    "iterative sum": IterativeSum,
    "windowed": WindowedSolution,
}
SOLVERS = tuple(dict.fromkeys(kind.name for kind in SOLUTIONS.values()))
# After a failure, the solvers that take at most this much longer are tried. Pivots fail where ℓ is rough, which their
# model cannot see, so one always follows them.
_FALLBACK_RATIO, _FALLBACK_SECONDS = 10, 60


def _suited(problem: Problem) -> dict[str, type[Solution]]:
    return {key: kind for key, kind in SOLUTIONS.items() if kind.suits(problem)}


def _estimates(problem: Problem, solver: str) -> list[Estimate]:
    """Of the solutions with this name that can run, best first; or else one refusal. A store keeps to those begun."""
    begun, kinds = problem.stages_in_store(), [kind for kind in _suited(problem).values() if kind.name == solver]
    kinds = [kind for kind in kinds if f"{kind.stage}-sizing" in begun] or kinds
    estimates = [kinds[0].estimate(problem)]
    if estimates[0].seconds > 20 * costs.PLAN and problem.scan.least_noise > 0:
        estimates += [kind.estimate(problem) for kind in kinds[1:]]
    possible = sorted(
        (estimate for estimate in estimates if estimate.refusal is None),
        key=lambda one: (one.seconds + one.overrun) * SOLUTIONS[one.kind].handicap,
    )
    refusal = ", and ".join(filter(None, (estimate.refusal for estimate in estimates)))
    return possible or [dataclasses.replace(estimates[0], refusal=refusal)]


def rank_solvers(problem: Problem, solver: str) -> list[Estimate]:
    """The estimates of the solvers that ``solver`` allows, best first. Raises if none can run."""
    # A store is resumed by the solver that began it, whatever the cluster looks like now.
    begun = problem.solver_in_store() if solver == "auto" else None
    by_name: list[list[Estimate]] = []
    names = list(dict.fromkeys(kind.name for kind in _suited(problem).values()))
    if solver not in ("auto", *names):
        raise InputError(f"solver={solver!r} takes one plain kernel, without groups. Use solver='auto'.")
    for name in names if solver == "auto" else [solver]:
        by_name.append(_estimates(problem, name))
        if not begun and not by_name[0][0].refusal and by_name[0][0].seconds < costs.PLAN:
            break
    by_name.sort(key=lambda own: (own[0].refusal is not None, own[0].solver != begun, own[0].seconds * own[0].bias))
    first, *others = itertools.chain.from_iterable(by_name)
    estimates = [first, *sorted(others, key=lambda estimate: estimate.seconds)]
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


def _attempts(problem: Problem, solver: str) -> Iterator[type[Solution]]:
    """The best solution, and then those to fall back on. A store belongs to the solver that began it."""
    best = rank_solvers(problem, solver)[0]
    yield SOLUTIONS[best.kind]
    allowed = solver if problem.store is None else best.solver
    kinds = [kind for key, kind in _suited(problem).items() if key != best.kind and allowed in ("auto", kind.name)]
    possible = [estimate for kind in kinds if (estimate := kind.estimate(problem)).refusal is None]
    for index, estimate in enumerate(sorted(possible, key=lambda one: one.bias * one.seconds + one.overrun)):
        if estimate.bias * estimate.seconds < max(_FALLBACK_SECONDS, _FALLBACK_RATIO * best.seconds) or (
            best.pivots and not index
        ):
            yield SOLUTIONS[estimate.kind]


def solve(problem: Problem, source: Source, solver: str) -> Solution:
    """With the named solver or, for "auto", the best that can keep the tolerance."""
    failures = []
    for kind in _attempts(problem, solver):
        try:
            return kind.fit(problem, source)
        except (AccuracyError, TooLargeError) as error:
            failures.append(error)
    raise failures[0]
