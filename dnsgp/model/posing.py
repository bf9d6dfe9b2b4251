"""From users' arguments to a problem for the solvers."""

from typing import Any, NamedTuple

import numpy as np

from dnsgp import checks
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import normalise_url
from dnsgp.errors import AccuracyError, InputError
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


def open_source(
    gp: Any, x: Any, y: Any, noise_std: Any, covariates: Any, default: float | None = None
) -> tuple[Source, float]:
    """The data as ``gp`` models it, and the noise of its points unless they have their own."""
    if y is None:
        raise InputError("y is None, but must hold the observed values, with shape (n,) or (n, k).")
    default = gp.noise_std if default is None else default
    if noise_std is not None and np.ndim(noise_std) == 0:
        default, noise_std = checks.positive_number("noise_std", noise_std, allow_zero=True), None
    noise_at = gp.noise_at if gp.noise_field is not None and default == gp.noise_std else None
    return Source(x, y, noise_std, covariates, noise_at=noise_at, transform=gp.transform), default


def job_identity(prior: Prior, scan: Scan, tol: float, hint: Scan | None) -> dict[str, Any]:
    """What a store must agree on to be resumed. The digest covers the noise and the kernel's fields."""
    return {
        "data, noise, length_scale or amplitude": f"{scan.count}:{scan.digest:x}",
        "kernel": prior.kernel.describe(),
        "trend": prior.trend,
        "geometry": prior.geometry,
        "tol": tol,
        "targets": None if hint is None else hint.embedded.tolist(),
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
    scan = scan_source(source, prior.kernel, prior.geometry, prior.noise_std, fingerprint=store is not None)
    hint, scanned = None, [(scan, source)]
    if targets is not None and np.shape(targets)[:1] != (0,):
        hint = scan_source(wanted := Source(targets), prior.kernel, prior.geometry)
        scanned.append((hint, wanted))
        check_calendars(hint.calendars, scan.calendars, "targets")
    frame = choose_frame(prior.kernel, prior.geometry, *scanned, regional=regional)
    frame, identity = resumed_frame(store, frame, prior.kernel, job_identity(prior, scan, float(tol), hint))
    design = Design(prior.kernel, frame, prior.noise_std, Trend.fit(prior.trend, scan, frame))
    return Problem(design, scan, float(tol), resources, hint, store, identity)
