"""Adding rows to a solution."""

import dataclasses
from typing import Any

import numpy as np

from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import unique
from dnsgp.engine.urls import child_url
from dnsgp.errors import InputError
from dnsgp.inputs.scan import merge_scans, scan_source
from dnsgp.inputs.source import Source
from dnsgp.kernels.coordinates import Calendars
from dnsgp.model.posing import Prior, pose
from dnsgp.solvers.choice import solve
from dnsgp.solvers.protocol import Solution
from dnsgp.solvers.trend import field_scales


def with_more(gp: Any, solution: Solution, source: Source, noise: float, calendars: Calendars, solver: str) -> Solution:
    """The solution for the rows of ``source`` too. A dense or iterative one is fitted again, by ``solver``."""
    old = solution.problem
    for name, before in (("y", old.scan.pilot.y), ("covariates", old.scan.pilot.covariates)):
        shape = source.shape(name)
        if (columns := 0 if shape is None else int(np.prod(shape))) != before.shape[1]:
            raise InputError(
                f"The new {name} has {columns} column(s), but the model was fitted with {before.shape[1]}."
            )
    earlier = solution.rows()
    source.follow(old.scan.count + old.scan.dropped, calendars, noise, earlier)
    resources = Resources.find(old.resources.memory)
    store = None if old.store is None else child_url(old.store, unique("update"))
    if earlier:
        prior = Prior.of(gp, old.design.noise_std, source)
        # The centre of a projection is part of the model. No other frame's is, so those may follow the data.
        is_projected = any(frame.projected for _, frame in old.design.charted)
        frame = old.design.frame if is_projected else None
        return solve(pose(prior, source, old.tol, resources, store, frame=frame), source, solver)
    scan = merge_scans([old.scan, scan_source(source, old.design.kernel, gp.geometry)])
    if scan.least_noise == 0 and solution.name == "streaming":
        raise InputError("A streaming update needs a positive noise_std at every point; received zero.")
    # The columns keep the scale of the first fit, so tol is restated in it.
    was, now = (min(1.0, (field_scales(own) / old.design.trend.scale).min()) for own in (old.scan, scan))
    problem = dataclasses.replace(old, scan=scan, tol=float(old.tol * now / was), resources=resources, store=store)
    return solution.updated(problem, source)
