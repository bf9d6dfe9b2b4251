"""What a fit will do and what it did, as text and as HTML."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from dask.utils import format_bytes, format_time

from dnsgp.solvers.problem import Problem
from dnsgp.solvers.protocol import Estimate


def html_table(title: str, rows: Mapping[str, Any]) -> str:
    """A two-column table for Jupyter. Everything in it is escaped."""
    cells = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(str(value))}</td></tr>'
        for name, value in rows.items()
    )
    return f'<table><caption style="text-align:left;font-weight:bold">{html.escape(title)}</caption>{cells}</table>'


@dataclass(frozen=True)
class Report:
    """How a fit went.

    Attributes
    ----------
    solver : str
    iterations : int
        Of the longest solve; 0 for a direct one.
    passes : int
        How many times the input was read, the first scan included.
    estimated_error : float
        Of the mean, in the sense and the units of ``tol``.
    n_dropped, n_points : int
        The rows left out for missing entries, and the rows used.
    """

    solver: str
    iterations: int
    passes: int
    estimated_error: float
    n_dropped: int
    n_points: int

    def rows(self) -> dict[str, str]:
        return {
            "points": f"{self.n_points:,} ({self.n_dropped:,} dropped)",
            "solver": self.solver,
            "iterations": str(self.iterations),
            "passes": str(self.passes),
            "estimated error": f"{self.estimated_error:.1e} of std(y)",
        }

    def _repr_html_(self) -> str:
        return html_table("Report", self.rows())


@dataclass(frozen=True, repr=False)
class FitPlan:
    """What a fit would do. Grids and channels are forecasts: the fit refines them from the data.

    Attributes
    ----------
    solver, reason : str
    grids : tuple of tuple of int
        The frequencies on each axis, for each band.
    channels : tuple of int
        For each band.
    neighbours : float
        In the near field of a point.
    memory : int
        Bytes in the busiest process.
    passes, n_points, n_dropped : int
    stand_ins : int
        About how many the streaming solver would condense the points to; 0 if it would not.
    windows : int
        How many the windowed solver would cut the data into; 0 for the other solvers.
    seconds : float
        The modelled time on the present workers, with error bars at any ``targets``. It is good to a factor of a few.
    """

    solver: str
    reason: str
    grids: tuple[tuple[int, ...], ...]
    channels: tuple[int, ...]
    neighbours: float
    memory: int
    passes: int
    n_points: int
    n_dropped: int
    stand_ins: int = 0
    pivots: int = 0
    windows: int = 0
    seconds: float = 0.0

    @classmethod
    def of(cls, problem: Problem, estimates: Sequence[Estimate], asked: str, scans: int) -> Self:
        best, scan = estimates[0], problem.scan
        others = [
            f"{other.solver} cannot run: {other.refusal}"
            if other.refusal
            else f"{other.solver} would take about {other.seconds / best.seconds / best.bias:.2g} times as long"
            for other in estimates[1:]
            if other.solver != best.solver and other.bias < 2
        ]
        reason = "chosen because " + ("; ".join(others) or "there are few points") if asked == "auto" else "as asked"
        passes = scans + (best.solver != "dense" or scan.count > len(scan.pilot.x))
        shapes, channels = zip(*best.grids, strict=True) if best.grids else ((), ())
        return cls(
            best.solver,
            reason,
            shapes,
            channels,
            best.neighbours,
            int(best.memory),
            passes,
            scan.count,
            scan.dropped,
            best.pseudo_observations,
            best.pivots,
            best.windows,
            float(best.seconds),
        )

    def rows(self) -> dict[str, str]:
        return {
            "points": f"{self.n_points:,} ({self.n_dropped:,} dropped)",
            "solver": f"{self.solver}, {self.reason}",
            **({"summary": f"about {self.stand_ins:,} pseudo-observations"} if self.stand_ins else {}),
            **({"summary": f"about {self.pivots:,} pivots"} if self.pivots else {}),
            "grids": ", ".join(" x ".join(map(str, shape)) for shape in self.grids) or "none",
            "channels": ", ".join(map(str, self.channels)) or "none",
            "near field": f"{self.neighbours:,.0f} neighbours a point" if self.neighbours else "none",
            "memory": f"about {format_bytes(self.memory)} in the busiest process",
            **({"windows": f"{self.windows:,}"} if self.windows else {}),
            "time": f"roughly {format_time(self.seconds)}",
            "passes": f"{self.passes} over the data",
        }

    def __repr__(self) -> str:
        return "\n".join(f"{name:<11} {value}" for name, value in self.rows().items())

    def _repr_html_(self) -> str:
        return html_table("Plan", self.rows())
