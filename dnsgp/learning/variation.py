"""Which fields vary, and how finely, decided by how well they predict terms that they have not seen."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dnsgp.learning.estimate import Parameters
from dnsgp.learning.objective import Objective, flatten, unflatten
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.scores import SIGNIFICANT, advantage
from dnsgp.learning.splines import Splines

logger = logging.getLogger(__name__)

# The fields are first tried on a few terms, at a level that those resolve well.
_TRIAL_TERMS, _TRIAL_TERMS_PER_CELL, _TRIAL_LEVELS = 6000, 40, (1, 2, 3, 4)
_TERMS_PER_CELL, _MOST_COEFFICIENTS = 12, 300_000
# From this many points, the extra Fourier channels of a varying length scale are a cost worth avoiding.
_COSTLY = 8000
# The least gain in log likelihood per term that pays for them, or for a second field.
_WORTHWHILE = 0.005


class _Fit(NamedTuple):
    """A model for each half, and each term's loss under the other half's model."""

    halves: list[Parameters]
    losses: np.ndarray

    @property
    def total(self) -> float:
        """Fitted and held-out losses together: the steadier judge between models of one size."""
        return float(self.losses.sum() + sum(half.loss for half in self.halves))


class _Halves:
    """The terms in two halves, by the ``half`` of the row that each predicts."""

    def __init__(self, problem: LearningProblem, members: np.ndarray, splines: Splines, half: np.ndarray) -> None:
        self._splines, half = splines, half[members[:, -1]]
        self._halves = [Objective(problem, problem.terms(members[half == i]), splines) for i in (0, 1)]

    def fit(self, starts: list[Parameters], names: list[str], level: int) -> _Fit:
        """Fit each half with the fields ``names`` at ``level``."""
        fits = []
        for half, start in zip(self._halves, starts, strict=True):
            layers = {name: list(start.layers.get(name, [])) for name in names}
            for own in layers.values():
                own += [np.zeros(self._splines.shape(finer)) for finer in range(len(own) + 1, level + 1)]
            fits.append(half.optimise(replace(start, layers=layers), 10, gain=1.0))
        crossed = zip(self._halves, fits[::-1], strict=True)
        losses = np.concatenate([half.predict(fit).losses for half, fit in crossed])
        logger.debug("fields %s at level %d: held-out loss %.4f", names, level, losses.mean())
        return _Fit(fits, losses)


def _resolves(splines: Splines, members: np.ndarray, level: int, terms_per_cell: int) -> bool:
    small = np.prod(splines.shape(level)) <= _MOST_COEFFICIENTS
    return bool(small and splines.occupied(members[:, -1], level) * terms_per_cell <= len(members))


def _pays(dearer: _Fit, cheaper: _Fit, costly: bool) -> bool:
    return advantage(dearer.losses + costly * _WORTHWHILE, cheaper.losses) > SIGNIFICANT


def _try_fields(folds: _Halves, stationary: Parameters, names: list[str], level: int, costly: bool) -> _Fit | None:
    """Add the field that predicts best, for as long as one clearly helps. None if none beats ``stationary``."""
    best, chosen = folds.fit([stationary] * 2, [], 0), list[str]()
    while untried := [name for name in names if name not in chosen]:
        fits = {name: folds.fit(best.halves, [*chosen, name], level) for name in untried}
        handicap = _WORTHWHILE * 4 * len(best.losses) * costly
        name = min(fits, key=lambda name: fits[name].total + handicap * (name == "length_scale"))
        if not _pays(fits[name], best, costly and (bool(chosen) or name == "length_scale")):
            break
        best, chosen = fits[name], [*chosen, name]
        # Any two of the scale, the amplitude and the noise give the third.
        names = [one for one in names if one != ("amplitude" if "scale" in chosen else "scale")]
    return best if chosen else None


def learn_fields(
    problem: LearningProblem,
    members: np.ndarray,
    splines: Splines,
    stationary: Parameters,
    names: list[str],
    half: np.ndarray,
) -> tuple[Parameters, list[Parameters]] | None:
    """A model in which some of the fields ``names`` vary; None if the data supports none.

    Their cells are halved while that predicts held-out terms clearly better. For the judge, the same fields are also
    fitted afresh to each ``half`` of the rows.
    """
    few = members[np.isin(members[:, -1], problem.priority[:_TRIAL_TERMS])]
    level = max((j for j in _TRIAL_LEVELS if _resolves(splines, few, j, _TRIAL_TERMS_PER_CELL)), default=0)
    if not (names and level):
        return None
    alternate = problem.rank % 2
    half = half if np.bincount(half[few[:, -1]], minlength=2).min() > len(few) / 10 else alternate
    folds = _Halves(problem, few, splines, alternate)
    best = _try_fields(folds, stationary, names, level, costly=len(problem.x) > _COSTLY)
    if best is None:
        return None
    names = list(best.halves[0].layers)
    if len(few) < len(members):
        folds = _Halves(problem, members, splines, alternate)
        best = folds.fit(best.halves, names, level)
    while _resolves(splines, members, level := level + 1, _TERMS_PER_CELL):
        finer = folds.fit(best.halves, names, level)
        if advantage(finer.losses, best.losses) < SIGNIFICANT:
            break
        best = finer
    start = unflatten((flatten(best.halves[0]) + flatten(best.halves[1])) / 2, best.halves[0])
    # Small data can afford to converge along the ridge between amplitude and length.
    evaluations = int(np.clip(200_000 / len(members), 8, 100))
    whole = Objective(problem, problem.terms(members), splines).optimise(start, evaluations, gain=0.1)
    return whole, _Halves(problem, members, splines, half).fit([stationary] * 2, names, whole.level).halves
