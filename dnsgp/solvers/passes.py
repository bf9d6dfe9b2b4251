"""What every streaming solution does: summarise the data, solve, and try again if the summary was too coarse."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from dnsgp.engine.workspace import Workspace
from dnsgp.errors import AccuracyError
from dnsgp.solvers.problem import Problem

Kind = TypeVar("Kind")
Probed = tuple[float, np.ndarray]


class TooCoarseError(Exception):
    """The best that one pass's summary allows is ``error``, which is ``caution`` times what was modelled.

    ``probed`` is the summary's resolution and the means that it gave at the probes, by which the next can be judged.
    """

    def __init__(self, error: float, caution: float, probed: Probed | None = None) -> None:
        self.error, self.caution, self.probed = error, caution, probed

    def in_update(self, what: str, tol: float) -> AccuracyError:
        return AccuracyError(
            f"With the new points the posterior has outgrown the {what} of the first fit: its error would be "
            f"{self.error:.1e}, above tol={tol:g}. A tighter tol at first leaves more room. "
            "Fit again on all the data; this posterior is unchanged."
        )


def in_passes(
    problem: Problem,
    stage: str,
    one_pass: Callable[[Workspace, str, float, Probed | None], Kind],
    refusal: Callable[[float], str | None],
    margins: Sequence[float],
    most: int = 2,
) -> Kind:
    """``one_pass(workspace, stage, caution, probed)``; and again with more caution, if it raises `TooCoarseError`.

    There are at ``most`` two or three passes, so each adds the first of the ``margins`` that meets no ``refusal``.
    """
    workspace = problem.workspace("streaming", None)
    caution: float | None = 1.0
    probed = None
    for name in (stage, f"finer-{stage}", f"finest-{stage}")[:most]:
        if caution is None:
            break
        try:
            return one_pass(workspace, name, caution, probed)
        except TooCoarseError as coarse:
            reached, probed, cautions = coarse.error, coarse.probed, [margin * coarse.caution for margin in margins]
        caution = next((one for one in cautions if refusal(one) is None), None)
    raise AccuracyError(
        f"The streaming solver reached an error of {reached:.1e}, not tol={problem.tol:g}: the data has more fine "
        "detail than the kernel and noise_std expect. Loosen tol, raise noise_std, or use solver='iterative'."
    )
