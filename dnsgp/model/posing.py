"""From users' arguments to a problem for the solvers."""

from typing import Any, NamedTuple

import numpy as np

from dnsgp import checks
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import normalise_url
from dnsgp.errors import AccuracyError
from dnsgp.inputs.scan import Scan, choose_frame, scan_source
from dnsgp.inputs.source import Source
from dnsgp.inputs.tiles import resumed_frame
from dnsgp.kernels.coordinates import check_calendars
from dnsgp.kernels.kernel import Kernel
from dnsgp.solvers.problem import Design, Problem
from dnsgp.solvers.trend import Trend

_TIGHTEST = 1e-13


class Prior(NamedTuple):
    """The arguments of a `GaussianProcess`."""

    kernel: Kernel
    noise_std: float
    trend: str | None
    geometry: str
    group_std: float = 0.0

    @classmethod
    def of(cls, gp: Any, noise_std: float, source: Source) -> "Prior":
        return cls(gp.kernel, noise_std, gp.trend, gp.geometry, 0.0 if source.labels is None else gp.group_std)


def _term_values(prior: Prior, scan: Scan) -> list[float]:
    """The other terms' fields are not scanned, so some covariances across the data's box stand for them."""
    x = scan.coordinates[0] + np.linspace(0, 1, 40)[:, None] ** 3 * np.ptp(scan.coordinates, axis=0)
    return [prior.group_std, *prior.kernel(x, geometry=prior.geometry).sum(axis=1).astype("f4").tolist()]


def job_identity(prior: Prior, scan: Scan, tol: float, hint: Scan | None) -> dict[str, Any]:
    """What a store must agree on to be resumed. The digest covers the noise and the kernel's fields."""
    return {
        "data, noise, length_scale or amplitude": f"{scan.count}:{scan.digest:x}",
        "kernel": prior.kernel.describe(),
        "trend": prior.trend,
        "geometry": prior.geometry,
        "tol": tol,
        "targets": None if hint is None else hint.embedded.tolist(),
        **({} if prior.kernel.is_plain and not prior.group_std else {"terms": _term_values(prior, scan)}),
    }


def pose(
    prior: Prior,
    source: Source,
    tol: float,
    resources: Resources,
    store: Any,
    targets: Any = None,
    regional: bool = True,
) -> Problem:
    """Scan the data, and set the problem up. Only a ``regional`` one may project the sphere onto a plane."""
    if checks.tolerance(tol) < _TIGHTEST:
        raise AccuracyError(f"tol={tol:g} is beyond double precision, which reaches {_TIGHTEST:g} at best. Loosen tol.")
    store = None if store is None else normalise_url(store)
    kernel = prior.kernel.leading()
    scan = scan_source(source, kernel, prior.geometry, prior.noise_std, fingerprint=store is not None)
    hint, scanned = None, [(scan, source)]
    if targets is not None and np.shape(targets)[:1] != (0,):
        hint = scan_source(wanted := Source(targets), kernel, prior.geometry)
        scanned.append((hint, wanted))
        check_calendars(hint.calendars, scan.calendars, "targets")
    frame = choose_frame(kernel, prior.geometry, *scanned, regional=regional)
    frame, identity = resumed_frame(
        store, frame, kernel, {} if store is None else job_identity(prior, scan, float(tol), hint)
    )
    design = Design.of(prior.kernel, prior.group_std, frame, prior.noise_std, Trend.fit(prior.trend, scan, frame), scan)
    return Problem(design, scan, float(tol), resources, hint, store, identity)
