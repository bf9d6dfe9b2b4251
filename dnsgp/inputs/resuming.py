"""The frame and the identity under which a working store was begun, where its format is older than today's.

Nothing here is needed for a store of the current format, but for the mark that tells it apart.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from dnsgp.engine.workspace import stored_part
from dnsgp.inputs.scan import Scan
from dnsgp.inputs.source import Rows, Source
from dnsgp.kernels.charts import EARLY_PROJECTION
from dnsgp.kernels.geometry import Frame, embed
from dnsgp.kernels.kernel import Kernel
from dnsgp.kernels.terms import as_points, locate_all, make_terms, sum_matrix
from dnsgp.spatial.sites import bounds

CURRENT_MARK = {"whitening": "stated"}
# Data and targets within this chart were projected.
_EARLY_REGION = dataclasses.replace(EARLY_PROJECTION, widest=25.0)


def early_identity(store: object) -> dict[str, object]:
    """Return the identity in a ``store`` that was begun in formats 1 to 4. For any other it is empty."""
    begun = {} if store is None else stored_part(store, "identity")
    return {} if begun.get("whitening") == CURRENT_MARK["whitening"] else begun


def _is_regional(rows: Rows, kernel: Kernel, origin: np.ndarray) -> bool:
    return bool(_EARLY_REGION.holds(embed(kernel.warped(rows.x, "sphere"), "sphere"), origin).all())


def early_frame(
    begun: Mapping[str, object], frame: Frame, kernel: Kernel, scanned: Sequence[tuple[Scan, Source]]
) -> Frame:
    """Return the frame that a store with the `early_identity` ``begun`` took for the ``scanned`` data and targets."""
    if frame.axes.on_sphere_with_third:
        is_regional = functools.partial(_is_regional, kernel=kernel, origin=frame.origin)
        if all(
            is_regional(scan.pilot) and (scan.count == len(scan.pilot.x) or all(source.map_blocks("scan", is_regional)))
            for scan, source in scanned
        ):
            frame = Frame.at(frame.origin, frame.geometry, kernel.anisotropy, EARLY_PROJECTION)
    if "whitening" not in begun and kernel.anisotropy is not None and frame.axes.has_third and not frame.sphere:
        # Formats 1 and 2 whitened by a lower factor.
        frame = dataclasses.replace(frame, matrix=np.linalg.inv(np.linalg.cholesky(kernel.anisotropy)))
    return frame


def early_term_values(kernel: Kernel, group_std: float, geometry: str, x: np.ndarray) -> list[float]:
    """Return the covariances among the points ``x`` by which format 4 recognised a sum of kernels."""
    box = bounds(embed(x, geometry))
    frame = Frame.at(box.mean(axis=0), geometry, kernel.leading().anisotropy)
    if frame.axes.on_sphere_with_third and _EARLY_REGION.holds(embed(x, geometry), frame.origin).all():
        frame = dataclasses.replace(frame, chart=EARLY_PROJECTION)
    terms = make_terms(kernel, 0.0, frame, box, x)
    located = locate_all(terms, as_points(x, geometry, None))
    return [group_std, *sum_matrix(terms, located, located).sum(axis=1).astype("f4").tolist()]
