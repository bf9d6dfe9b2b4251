"""Solutions that live in one process's memory, on a cluster: they are solved and used on workers.

The client keeps only what a saved model would hold, so a posterior outlives its cluster. Factors and trees are made
again by each worker that needs them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dnsgp.engine.graph import constant, task
from dnsgp.engine.runtime import active_client, lasting_constant, on_worker, resident
from dnsgp.engine.store import MemoryStore
from dnsgp.inputs.targets import TargetPoints
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Saved, Solution

Kind = TypeVar("Kind")


class Packed:
    """A solution as it travels."""

    def __init__(self, solution: Solution) -> None:
        entries, state = solution.write(store := MemoryStore())
        self.kind, self.problem = type(solution), solution.problem
        self.saved = Saved(store, entries, state, (solution.gram, solution.iterations, solution.error), None)

    @functools.cached_property
    def solution(self) -> Any:
        return self.kind.read(self.problem, self.saved)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self.solution, *arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "solution"}


class Deferred:
    """The function that ``build`` makes of a solution, made once in each process that calls it."""

    def __init__(self, packed: Packed, build: Callable[[Solution], Callable[..., Any]]) -> None:
        self._packed, self._build = packed, build

    @functools.cached_property
    def _function(self) -> Any:
        return self._packed.apply(self._build)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (self._packed, self._build)


class Placement:
    """Runs functions of a solution here, or on the workers of the active cluster."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    @functools.cached_property
    def _packed(self) -> Packed:
        return Packed(self._solution)

    def must_travel(self) -> bool:
        """Whether a cluster should do the work, and cannot read the solution from a store."""
        return self._solution.local and active_client() is not None

    def map(self, stage: str, targets: TargetPoints, build: Callable[[Solution], Any], width: int) -> Any:
        """The function that ``build`` makes of the solution, at every target."""
        keep = lasting_constant if targets.lazy else constant
        if not self.must_travel():
            return targets.map(stage, keep(build(self._solution), "model"), width, self._solution.local)
        # A lazy result may be computed after this cluster is gone, so its graph must be whole.
        packed = (constant if targets.lazy else resident)(self._packed, "model")
        return targets.map(stage, task("model", Deferred, packed, build=build), width, False)

    def call(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function`` of the solution and the ``arguments``."""
        if not self.must_travel():
            return function(self._solution, *arguments)
        return on_worker(stage, Packed.apply, resident(self._packed, "model"), function, *arguments)

    def bound(self, sets: Sequence[TargetPoints], function: Callable[..., Any], *arguments: Any) -> Any:
        """`call` with its first arguments, in a form that lazy ``sets`` can carry in their graph."""
        if not any(targets.lazy for targets in sets):
            return functools.partial(self.call, "covariance", function, *arguments)
        if self.must_travel():
            return functools.partial(self._packed.apply, function, *arguments)
        return functools.partial(function, self._solution, *arguments)


def _packed_result(solve: Callable[..., Solution], *arguments: Any) -> Packed:
    return Packed(solve(*arguments))


def solved(solve: Callable[..., Kind], problem: Problem, *arguments: Any) -> Kind:
    """``solve(problem, *arguments)``, on a worker if there is a cluster."""
    if active_client() is None:
        return solve(problem, *arguments)
    return on_worker("solve", _packed_result, solve, problem, *arguments).solution
