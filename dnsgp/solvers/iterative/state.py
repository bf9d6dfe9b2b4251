"""Where a solve stands, and what follows from its scalars alone.

Steps take a loose product, which lets the recurred residual drift from the true one. So now and then a tight product
refreshes it, as in iterative refinement. The trend's columns are needed to few digits,
so they may be frozen: the fields' columns then carry the residual of y − Hβ, for the β of the last refresh.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from dnsgp.engine.records import named
from dnsgp.solvers.iterative.krylov import Sums
from dnsgp.solvers.recurrence import Recurrence

# The leak is the drift between two refreshes, over the residual's norm at the first. These are its first guess,
# its floor, and the value above which the loose product is tightened.
_FIRST_LEAK, _LEAST_LEAK, _MOST_LEAK = 0.02, 0.003, 0.15
# The drift, over the residual, at which to refresh.
_DRIFT_SHARE = 1.0
# The share by which the trend's frozen columns may change a standard deviation, at the worst point: at most, and as a
# multiple of tol. Covariances need the second, and their mean square error is a hundred times less than the worst.
_TREND_ERROR, _TREND_SLACK = 0.02, 40.0
_STORED = ("attempt", "budget", "longest", "probed", "error", "loose", "anchor", "drift", "frozen")


@dataclasses.dataclass
class SolveState:
    """All that a new client needs to go on from the vectors in the store.

    Attributes
    ----------
    budget, loose : float
        Of the tight product, and of the one for steps if that is another.
    anchor, drift : ndarray of shape (columns,)
        The norm of each residual at its last refresh, and how far it may have drifted since.
    frozen : ndarray of shape (terms, fields) or None
        −β, once the trend's columns are frozen.
    probed : ndarray or None
        The means at the probes after the attempt before.
    """

    attempt: int
    budget: float
    recurrence: Recurrence
    sums: Sums
    longest: int = 0
    probed: np.ndarray | None = None
    error: float | None = None
    loose: float | None = None
    anchor: np.ndarray | float = 0.0
    drift: np.ndarray | float = 0.0
    frozen: np.ndarray | None = None

    @classmethod
    def first(cls, attempt: int, budget: float, loose: float | None, sums: Sums) -> Self:
        anchor = np.sqrt(sums.residual)
        drift = anchor * (_FIRST_LEAK if loose else 0.0)
        return cls(attempt, budget, Recurrence([sums.residual]), sums, loose=loose, anchor=anchor, drift=drift)

    @property
    def number(self) -> int:
        """Of the vectors in the store."""
        return self.recurrence.iterations + len(self.recurrence.restarts)

    @property
    def moving(self) -> int:
        """How many of the leading columns are still solved."""
        return len(self.sums.residual) if self.frozen is None else self.frozen.shape[1]

    def shift(self, mixing: np.ndarray) -> np.ndarray:
        """The combinations of the stored residuals that belong to X @ ``mixing``."""
        return mixing if self.frozen is None else mixing - np.pad(self.frozen, ((self.moving, 0), (0, 0)))

    def error_energy(self, mixing: np.ndarray) -> float:
        """√(rᵀ(K + D)⁻¹r), from above, for the worst column of X @ ``mixing``."""
        return float((self.recurrence.error_energy(self.drift) @ np.abs(self.shift(mixing))).max())

    def has_drifted(self, mixing: np.ndarray, share: float = _DRIFT_SHARE) -> bool:
        """Whether the error of X @ ``mixing`` that only a refresh can remove may be over a ``share`` of its residual.

        That is the drift, and the frozen residuals times the change in β since the last refresh.
        """
        norms = np.sqrt(self.sums.residual)
        excess = np.concatenate([(self.drift - share * norms)[: self.moving], norms[self.moving :]])
        return bool(np.any(excess @ np.abs(self.shift(mixing)) > 0))

    def knows_trend(self, information: np.ndarray, tol: float) -> bool:
        """Whether the trend's columns, whose Gram matrix is ``information``, are good enough for error bars."""
        variances = np.diag(np.linalg.pinv(information))
        energy = self.recurrence.error_energy()[-len(information) :]
        allowed = min(_TREND_ERROR, _TREND_SLACK * tol)
        return bool(self.recurrence.iterations and variances.min() > 0 and energy @ np.sqrt(variances) < allowed)

    def record_step(self, step: np.ndarray, sums: Sums) -> None:
        self.recurrence.record(np.pad(step, (0, len(sums.residual) - len(step))), sums.residual)
        self.sums, self.longest = sums, max(self.longest, self.recurrence.iterations)

    def record_refresh(self, sums: Sums, squared_drift: np.ndarray, frozen: np.ndarray | None) -> None:
        # The last direction is not conjugate to the new residual, and keeping it would slow every later step.
        self.recurrence.restarts.append(self.recurrence.iterations)
        self.recurrence.residuals[-1], self.sums, self.frozen = sums.residual, sums, frozen
        if self.loose:
            moving, (self.anchor, self.drift) = slice(self.moving), np.array([self.anchor, self.drift])
            leak = max(float((np.sqrt(squared_drift) / np.maximum(self.anchor[moving], 1e-300)).max()), _LEAST_LEAK)
            if leak > _MOST_LEAK:
                self.loose, leak = max(self.loose * _FIRST_LEAK / leak, self.budget), _MOST_LEAK
            self.anchor[moving] = np.sqrt(sums.residual[moving])
            self.drift[moving] = leak * self.anchor[moving]

    def to_json(self) -> dict[str, Any]:
        plain: dict[str, Any] = named(self, _STORED) | {
            "recurrence": [self.recurrence.residuals, self.recurrence.steps, self.recurrence.restarts],
            "sums": [self.sums.residual, self.sums.gram, self.sums.squares],
        }
        lists = {name: [np.asarray(part).tolist() for part in plain[name]] for name in ("recurrence", "sums")}
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in plain.items()
        } | lists

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        residuals, steps, *restarts = saved["recurrence"]
        entries = {name: value for name, value in saved.items() if name not in ("recurrence", "sums")}
        entries = {name: np.array(value) if isinstance(value, list) else value for name, value in entries.items()}
        # A state with 128 probed means is of format 2, whose probes differ, so its means cannot be compared.
        if len(saved["probed"] or ()) in (0, 128):
            entries["probed"] = None
        recurrence = Recurrence(list(np.array(residuals)), list(np.array(steps)), *restarts)
        return cls(recurrence=recurrence, sums=Sums(*map(np.array, saved["sums"])), **entries)
