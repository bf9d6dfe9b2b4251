"""What every solver provides: an `Estimate` of its cost, and a `Solution`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from dnsgp.engine.graph import Node
from dnsgp.engine.store import Store
from dnsgp.inputs.source import Source
from dnsgp.solvers.problem import Problem, SiteFunction


@dataclass(frozen=True)
class Estimate:
    """A solver's modelled cost for a problem, or why it cannot be used.

    Attributes
    ----------
    seconds : float
        On the present workers; only good for comparing solvers.
    memory : float
        Bytes in the busiest process.
    grids : tuple of (shape, channels)
    pseudo_observations : int
        How many the streaming solver would condense the points to; 0 if it would not.
    overrun : float
        Likely further seconds, as for a second pass. They decide among the streaming forms, but not against the
        iterative solver, whose model is short in the same cases.
    pivots : int
        About how many unknowns the streaming solver would have on pivots; 0 if it would not use them.
    windows : int
        How many the windowed solver would cut the data into.
    bias : float
        A factor on the seconds when solvers are compared, for what the models of the others leave out.
    refusal : str or None
        Empty for a kind of solution that does not apply, which needs no mention.
    form : str
        Which of the solutions that share the solver's name it is for, if there are several.
    """

    solver: str
    seconds: float
    memory: float
    refusal: str | None = None
    grids: tuple[tuple[tuple[int, ...], int], ...] = ()
    neighbours: float = 0.0
    pseudo_observations: int = 0
    overrun: float = 0.0
    form: str = ""
    pivots: int = 0
    windows: int = 0
    bias: float = 1.0

    @property
    def kind(self) -> str:
        """The solution's key in `SOLUTIONS`."""
        return self.form or self.solver


class Saved(NamedTuple):
    """A saved model's arrays and record, the solver's own ``state``, and its gram, iterations and error.

    A large model's working copy goes to ``scratch``, by default a temporary folder.
    """

    store: Store
    record: Mapping[str, Any]
    state: Mapping[str, Any]
    outcome: tuple[np.ndarray, int, float]
    scratch: str | None


class Solution(Protocol):
    """The zero-mean GP, conditioned on each column of the design.

    Attributes
    ----------
    gram : ndarray of shape (columns, columns)
        Yᵀ (K + D)⁻¹ Y.
    error : float
        The estimated error of the mean of a detrended field, in the units of its column.
    local : bool
        Whether its arrays are in this process's memory, and not in a store.
    """

    name: ClassVar[str]
    # An entry of a saved model's record that tells this kind from others of its name.
    record_key: ClassVar[str]
    # The name of its work in a store, and the factor by which it must be quicker than others of its name.
    stage: ClassVar[str]
    handicap: ClassVar[float]
    # Whether its functions take `Design.points`, in place of `Design.sites`.
    takes_points: ClassVar[bool]
    problem: Problem
    gram: np.ndarray
    iterations: int
    error: float

    @property
    def local(self) -> bool: ...

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether it is made for this kind of model."""

    @staticmethod
    def estimate(problem: Problem) -> Estimate: ...

    @classmethod
    def fit(cls, problem: Problem, source: Source) -> "Solution": ...

    @classmethod
    def read(cls, problem: Problem, saved: Saved) -> Self: ...

    def write(self, store: Store) -> tuple[dict[str, Any], dict[str, Any]]:
        """Store the large arrays. Returns entries for the model's record, and the state that `read` gets."""

    def rows(self) -> list[Node]:
        """Tasks that give the data again, if an update must fit anew. Otherwise none, and `updated` serves."""

    def updated(self, problem: Problem, source: Source) -> "Solution":
        """The solution of ``problem``, which is this one's data and then that of ``source``."""

    def mean(self, mixing: np.ndarray) -> SiteFunction:
        """k(x, X) (K + D)⁻¹ Y @ mixing."""

    def offsets(self, mixing: np.ndarray, count: int) -> np.ndarray:
        """The means ``(count, j)`` of the groups' offsets."""

    def variance(self) -> SiteFunction:
        """k(x, x) − k(x, X) (K + D)⁻¹ k(X, x), with shape ``(m,)``."""

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The same between two sets of sites."""

    def variances_of_sums(self, sites: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
        """Of Σ weights · f(sites) over each ``part``. The parts count from 0, and may be taken as independent."""

    def draws(self, count: int, seed: int) -> SiteFunction:
        """``count`` draws of the posterior's deviation from its mean."""

    def log_determinant(self) -> float:
        """log |K + D|."""


class OneKernel:
    """What the solutions for a plain kernel without groups have in common."""

    takes_points: ClassVar[bool] = False

    @staticmethod
    def suits(problem: Problem) -> bool:
        return not problem.design.sum_terms

    def offsets(self, mixing: np.ndarray, count: int) -> np.ndarray:
        return np.zeros((count, mixing.shape[1]))
