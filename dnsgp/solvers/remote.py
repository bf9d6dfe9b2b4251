"""Solutions that live in one process's memory, on a cluster: they are solved and used on workers.

The client keeps only what a saved model would hold, so a posterior outlives its cluster. Factors and trees are made
again by each worker that needs them.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from dnsgp.engine.runtime import active_client, on_worker
from dnsgp.engine.store import MemoryStore
from dnsgp.solvers.problem import Problem, Saved, Solution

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


def _packed_result(solve: Callable[..., Solution], *arguments: Any) -> Packed:
    return Packed(solve(*arguments))


def solved(solve: Callable[..., Kind], problem: Problem, *arguments: Any) -> Kind:
    """``solve(problem, *arguments)``, on a worker if there is a cluster."""
    if active_client() is None:
        return solve(problem, *arguments)
    return on_worker("solve", _packed_result, solve, problem, *arguments).solution
