"""The one judge of every candidate model: how well it predicts observations inside holes shaped like the gaps."""

import html
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dnsgp.learning.likelihood import Prediction
from dnsgp.learning.scores import COVERAGE, INTERVAL, SIGNIFICANT, advantage, crps

logger = logging.getLogger(__name__)
# Errors in one hole go together, so the probes are scored in this many regions, which give a standard error.
_REGIONS = 32
# A dearer candidate must be better by this many standard errors, and by its own ``toll``.
_CLEARLY = 1.5


class Candidate(NamedTuple):
    """A ``model``, and how it predicts the probes without having seen them.

    Attributes
    ----------
    cost : float
        The order of preference among those that are as good: the cheaper to solve come first.
    toll : float
        The share by which it must beat a cheaper one.
    """

    name: str
    model: Any
    prediction: Prediction
    cost: float = 0.0
    toll: float = 0.0


class Verdict(NamedTuple):
    """A row of the table. ``crps`` and ``rmse`` are in the units of the observations."""

    question: str
    name: str
    crps: float
    rmse: float
    outcome: str


@dataclass(repr=False)
class Candidates:
    """What learning tried, and why each winner won. Scores are only comparable within one question."""

    rows: list[Verdict] = field(default_factory=list)

    def _cells(self) -> list[list[str]]:
        body = [[row.question, row.name, f"{row.crps:.4g}", f"{row.rmse:.4g}", row.outcome] for row in self.rows]
        return [["question", "candidate", "CRPS", "RMSE", "outcome"], *body]

    def __bool__(self) -> bool:
        return bool(self.rows)

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._cells(), strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in self._cells())

    def _repr_html_(self) -> str:
        rows = (
            "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
            for tag, row in zip(["th", *["td"] * len(self.rows)], self._cells(), strict=True)
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _losses(scores: np.ndarray) -> np.ndarray:
    """One number ``(candidates, regions)`` from `Judge.scores`, in which the relative CRPS and RMSE count alike."""
    relative = scores / np.maximum(scores.mean(axis=2, keepdims=True).min(axis=0), 1e-300)
    return (relative[:, 0] + relative[:, 1] / 2) / 2


class Judge:
    """Scores predictions of the rows ``probed``. Close row numbers are close in space; ``unit()`` scales the table."""

    def __init__(self, probed: np.ndarray, unit: Callable[[], float], table: Candidates) -> None:
        distinct, place, repeats = np.unique(probed, return_inverse=True, return_counts=True)
        self._region = place * min(_REGIONS, len(distinct)) // len(distinct)
        self._weights, self._unit, self._table = 1 / repeats[place], unit, table
        self.points = len(distinct)

    def scores(self, prediction: Prediction) -> np.ndarray:
        """The mean CRPS and squared error ``(2, regions)``."""
        errors, std = prediction.errors * prediction.std[:, None], prediction.std[:, None]
        both = crps(errors, std).mean(axis=1), np.mean(errors**2, axis=1)
        return np.array([np.bincount(self._region, self._weights * own) for own in both]) / np.bincount(
            self._region, self._weights
        )

    def is_worse(self, first: Candidate, second: Candidate) -> bool:
        """Whether the ``first`` scores worse, however slightly."""
        losses = _losses(np.array([self.scores(first.prediction), self.scores(second.prediction)])).mean(axis=1)
        return bool(losses[0] > losses[1])

    def choose(self, question: str, candidates: Sequence[Candidate]) -> Candidate:
        """The cheapest among those that are not clearly worse than the best."""
        scores = np.array([self.scores(candidate.prediction) for candidate in candidates])
        losses = _losses(scores) + np.array([[candidate.toll] for candidate in candidates])
        means = losses.mean(axis=1)
        behind = [advantage(losses[means.argmin()], own) for own in losses]
        winner = min(
            (i for i, own in enumerate(behind) if own < _CLEARLY), key=lambda i: (candidates[i].cost, means[i])
        )
        for index, (candidate, (spread, squares)) in enumerate(zip(candidates, scores.mean(axis=2), strict=True)):
            if index == winner:
                outcome = "chosen: best" if index == means.argmin() else "chosen: as good, and simpler"
            else:
                outcome = "worse" if behind[index] >= _CLEARLY else "not clearly better"
            self._table.rows.append(
                Verdict(question, candidate.name, spread * self._unit(), squares**0.5 * self._unit(), outcome)
            )
            logger.debug("%s", self._table.rows[-1])
        return candidates[winner]

    def widening(self, prediction: Prediction, most: float) -> float:
        """The factor on the error bars, if their intervals clearly miss too often."""
        enough = COVERAGE - SIGNIFICANT * np.sqrt(COVERAGE * (1 - COVERAGE) / self.points)
        return float(np.clip(np.quantile(np.abs(prediction.errors), enough) / INTERVAL, 1.0, most))
