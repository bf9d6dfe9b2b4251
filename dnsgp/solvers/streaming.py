"""What every streaming solver does: summarise the data in one pass, solve, and check the answer.

A solve can compare its summary with a coarser copy of it, but cannot see an error that both hold. So unless a wide
margin rules such errors out, another pass makes a finer summary from scratch, and the two means must agree.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dnsgp.engine.graph import Node
from dnsgp.engine.workspace import Workspace
from dnsgp.errors import AccuracyError, InputError
from dnsgp.inputs.source import Source
from dnsgp.solvers.problem import Problem, SiteFunction, detrending, misfit, probe_norm
from dnsgp.solvers.protocol import Estimate, OneKernel
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.sites import POSITION

_STAGES = ("", "finer-", "finest-")
# A confirming summary aims at an error this many times smaller, or at the next that fits in memory.
_CONFIRMING = (20.0, 5.0, 2.0)
# Two means agree if they differ by less than this share of tol. Where rounding rules, both are about that far off.
_AGREEMENT = 0.7
# On a line, rounding moves little but one end of the mean, and two passes can share that by luck (benchmarks/sweep.py).
_AGREEMENT_ON_A_LINE = 0.07
# Summaries are sized for data that follows the model. Beyond this χ² for each place, it clearly does not.
_MISFIT = 2.0
_UNCHANGED = "Fit again on all the data; this posterior is unchanged."


class Earlier(NamedTuple):
    """What a pass leaves to the next: the ``caution`` that it had, and its ``means`` at the probes."""

    caution: float
    means: np.ndarray


class TooCoarseError(Exception):
    """The best that a summary allows is ``error``, which is ``caution`` times what was modelled."""

    def __init__(self, error: float, caution: float, means: np.ndarray | None = None) -> None:
        self.error, self.caution, self.means = error, caution, means


def means_at_probes(problem: Problem, gram: np.ndarray, mean: Callable[[np.ndarray], SiteFunction]) -> np.ndarray:
    """The mean of each field, with its trend, for a solution with this ``gram`` and ``mean``."""
    mixing = detrending(gram, problem.design.fields)
    return mean(mixing)(problem.probes) - problem.probe_terms @ mixing[problem.design.fields :]


def refuse_outside(what: str, covered: np.ndarray, needed: np.ndarray, shown: np.ndarray) -> None:
    """Refuse an update whose points need more than the bounds ``(2, d)`` that the first summary ``covered``."""
    if np.any(needed[0] < covered[0]) or np.any(needed[1] > covered[1]):
        low, high = shown.round(6).tolist()
        raise InputError(
            f"The new points {what} of the first fit, {low} to {high}, which its summary covers. "
            f"Name the whole region in the first fit's targets=. {_UNCHANGED}"
        )


@dataclasses.dataclass(eq=False)
class StreamingSolution(OneKernel, ABC):
    """A `Solution` that keeps only a summary of the data.

    Attributes
    ----------
    margins : tuple of float
        Safety factors on the ``caution``, the true over the modelled error, that a too coarse summary reports. The next
        pass uses the first whose summary fits in memory.
    """

    name: ClassVar[str] = "streaming"
    stage: ClassVar[str]
    margins: ClassVar[tuple[float, ...]]
    local: ClassVar[bool] = True
    # Multiplies the time when a summary is chosen. The grid sets 1, for its smaller models and cheaper updates.
    handicap: ClassVar[float] = 2.0

    problem: Problem
    gram: np.ndarray
    iterations: int
    error: float

    @staticmethod
    @abstractmethod
    def estimate(problem: Problem, caution: float = 1.0) -> Estimate:
        """The cost of one pass and its solve, if the true error is ``caution`` times the modelled one."""

    @classmethod
    @abstractmethod
    def one_pass(
        cls, problem: Problem, source: Source, workspace: Workspace, stage: str, caution: float, earlier: Earlier | None
    ) -> Self:
        """Summarise and solve. Raises `TooCoarseError` if the summary's own check fails."""

    @abstractmethod
    def extended(self, problem: Problem, source: Source, workspace: Workspace) -> Self:
        """As `one_pass`, with the rows of ``source`` added to this summary."""

    @abstractmethod
    def unseen_error(self) -> float:
        """A generous bound, in the units of ``tol``, on what the summary's own check may have missed."""

    @abstractmethod
    def mean(self, mixing: np.ndarray) -> SiteFunction: ...

    def variance_of_sum(self, sites: np.ndarray, weights: np.ndarray) -> float:
        raise NotImplementedError

    def variances_of_sums(self, sites: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
        return np.array(
            [self.variance_of_sum(sites[part == own], weights[part == own]) for own in range(part.max() + 1)]
        )

    def has_margin(self) -> bool:
        """Whether the answer may stand without a second summary."""
        problem, count, unseen = self.problem, self.problem.scan.count, self.unseen_error()
        # Repeats at one place fit any field, and would hide the misfit between the places.
        places = count * len(Groups(problem.pilot[:, POSITION]).keys) / len(problem.pilot)
        excess = (misfit(self.gram, problem.design).max() - count - 3 * math.sqrt(2 * (count - places))) / places
        return unseen == 0 or bool(unseen <= problem.tol and 1 + excess < _MISFIT)

    @classmethod
    def fit(cls, problem: Problem, source: Source) -> Self:
        workspace, caution, earlier, reached = problem.workspace(cls.name, None), 1.0, None, math.inf
        for prefix in _STAGES:
            try:
                self = cls.one_pass(problem, source, workspace, prefix + cls.stage, caution, earlier)
            except TooCoarseError as coarse:
                reached, means = coarse.error, coarse.means
                cautions = [margin * coarse.caution for margin in cls.margins]
            else:
                if self.has_margin():
                    return self
                means = means_at_probes(problem, self.gram, self.mean)
                reached = self.unseen_error()
                is_chancy = problem.design.frame.dim == 1 and reached > problem.tol
                if earlier is not None:
                    reached = probe_norm(means - earlier.means) / (_AGREEMENT_ON_A_LINE if is_chancy else _AGREEMENT)
                if earlier is not None and reached <= problem.tol:
                    self.error = max(self.error, reached)
                    return self
                cautions = [more * caution for more in _CONFIRMING]
            earlier = None if means is None else Earlier(caution, means)
            if not (caution := next((one for one in cautions if cls.estimate(problem, one).refusal is None), 0.0)):
                break
        raise AccuracyError(
            f"The streaming solver could not confirm tol={problem.tol:g} with a summary that fits in memory; its "
            f"estimate is {reached:.1e}. The noise is tiny, or the data has more fine detail than the kernel and "
            "noise_std expect. Loosen tol, raise noise_std, or use solver='iterative'."
        )

    def rows(self) -> list[Node]:
        return []

    def updated(self, problem: Problem, source: Source) -> Self:
        """The solution of ``problem``, which is this one's data and then that of ``source``."""
        try:
            return self.extended(problem, source, problem.workspace(self.name, None))
        except TooCoarseError as coarse:
            raise AccuracyError(
                f"With the new points the posterior has outgrown the summary of the first fit: its error would be "
                f"{coarse.error:.1e}, above tol={problem.tol:g}. A tighter tol at first leaves more room. {_UNCHANGED}"
            ) from None
