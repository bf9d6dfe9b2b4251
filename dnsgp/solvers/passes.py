"""What every streaming solution does: summarise the data, solve, and try again if the summary was too coarse."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dnsgp.engine.workspace import Workspace
from dnsgp.errors import AccuracyError
from dnsgp.solvers.problem import Problem

Kind = TypeVar("Kind")


class TooCoarseError(Exception):
    """The best that one pass's summary allows is ``error``, which is ``caution`` times what was modelled.

    ``found`` is anything from that pass that the next can use.
    """

    def __init__(self, error: float, caution: float, found: Any = None) -> None:
        self.error, self.caution, self.found = error, caution, found

    def in_update(self, what: str, tol: float) -> AccuracyError:
        return AccuracyError(
            f"With the new points the posterior has outgrown the {what} of the first fit: its error would be "
            f"{self.error:.1e}, above tol={tol:g}. A tighter tol at first leaves more room. "
            "Fit again on all the data; this posterior is unchanged."
        )


def in_passes(
    problem: Problem,
    stage: str,
    one_pass: Callable[[Workspace, str, float], Kind],
    refusal: Callable[[float], str | None],
    margins: Sequence[float],
    most: int = 2,
) -> Kind:
    """``one_pass(workspace, stage, caution)``; and again with more caution, if it raises `TooCoarseError`.

    There are at ``most`` two or three passes, so each adds the first of the ``margins`` that meets no ``refusal``.
    """
    workspace = problem.workspace("streaming", None)
    caution: float | None = 1.0
    for name in (stage, f"finer-{stage}", f"finest-{stage}")[:most]:
        if caution is None:
            break
        try:
            return one_pass(workspace, name, caution)
        except TooCoarseError as coarse:
            reached, cautions = coarse.error, [margin * coarse.caution for margin in margins]
        caution = next((one for one in cautions if refusal(one) is None), None)
    raise AccuracyError(
        f"The streaming solver reached an error of {reached:.1e}, not tol={problem.tol:g}: the data has more fine "
        "detail than the kernel and noise_std expect. Loosen tol, raise noise_std, or use solver='iterative'."
    )
