"""From users' arguments to a problem for the solvers."""

from typing import Any, NamedTuple

import numpy as np

from dnsgp import checks
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import normalise_url
from dnsgp.errors import AccuracyError
from dnsgp.inputs.resuming import CURRENT_MARK, early_frame, early_identity, early_term_values
from dnsgp.inputs.scan import Scan, scan_source
from dnsgp.inputs.source import Source
from dnsgp.kernels.coordinates import check_calendars
from dnsgp.kernels.geometry import Frame, canonical
from dnsgp.kernels.kernel import Kernel
from dnsgp.solvers.problem import Design, Problem, identity_of_targets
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


def _diagonal(scan: Scan) -> np.ndarray:
    """Return some points across the data's box. The other terms' fields are not scanned, so these stand for them."""
    return scan.coordinates[0] + np.linspace(0, 1, 40)[:, None] ** 3 * np.ptp(scan.coordinates, axis=0)


def _term_values(prior: Prior, scan: Scan) -> list[float]:
    """Return numbers that change with the fields or the warp of any term."""
    values = [prior.group_std]
    for component in prior.kernel.components():
        places = canonical(component.places(_diagonal(scan), prior.geometry), prior.geometry)
        columns = np.column_stack([*component.kernel.fields(places), component.kernel.warped(places, prior.geometry)])
        values += columns.astype("f4").ravel().tolist()
    return values


def job_identity(prior: Prior, scan: Scan, tol: float, hint: Scan | None, is_early: bool) -> dict[str, object]:
    """Return what a store must agree on to be resumed. The digest covers the noise and the kernel's fields."""
    identity: dict[str, object] = {
        "data, noise, length_scale or amplitude": f"{scan.count}:{scan.digest:x}",
        "kernel": prior.kernel.describe(),
        "trend": prior.trend,
        "geometry": prior.geometry,
        "tol": tol,
    }
    is_sum = not prior.kernel.is_plain or prior.group_std
    if not is_early:
        return identity | CURRENT_MARK | ({"terms": _term_values(prior, scan)} if is_sum else {})
    if is_sum:
        identity["terms"] = early_term_values(prior.kernel, prior.group_std, prior.geometry, _diagonal(scan))
    return identity | identity_of_targets(hint)


def pose(
    prior: Prior,
    source: Source,
    tol: float,
    resources: Resources,
    store: Any,
    targets: Any = None,
    frame: Frame | None = None,
) -> Problem:
    """Scan the data, and set the problem up. An update gives the ``frame`` that it must keep."""
    if checks.tolerance(tol) < _TIGHTEST:
        raise AccuracyError(f"tol={tol:g} is beyond double precision, which reaches {_TIGHTEST:g} at best. Loosen tol.")
    store = None if store is None else normalise_url(store)
    kernel = prior.kernel.leading()
    scan = scan_source(source, kernel, prior.geometry, prior.noise_std, fingerprint=store is not None)
    hint = None
    scanned = [(scan, source)]
    if targets is not None and np.shape(targets)[:1] != (0,):
        hint = scan_source(wanted := Source(targets), kernel, prior.geometry)
        scanned.append((hint, wanted))
        check_calendars(hint.calendars, scan.calendars, "targets")
    frame = frame or Frame.at(scan.warped.mean(axis=0), prior.geometry, kernel.anisotropy)
    if begun := early_identity(store):
        frame = early_frame(begun, frame, kernel, scanned)
    identity = {} if store is None else job_identity(prior, scan, float(tol), hint, is_early=bool(begun))
    design = Design.of(prior.kernel, prior.group_std, frame, prior.noise_std, Trend.fit(prior.trend, scan, frame), scan)
    # Points that a chart does not hold are refused now, and not in the middle of the fit.
    for term_kernel, term_frame in design.charted:
        for found, _ in scanned:
            term_frame(term_kernel.warped(found.pilot.x, prior.geometry))
    return Problem(design, scan, float(tol), resources, hint, store, identity)
