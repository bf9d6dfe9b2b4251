"""Candidates for the anisotropy on a region of the sphere with a third coordinate.

A simpler one is defined farther out, and keeps the fast product on a grid.
"""

from dataclasses import replace
from typing import NamedTuple

from dnsgp.learning.estimate import LOG_LENGTHS, SHEARS, Parameters
from dnsgp.learning.objective import Objective
from dnsgp.learning.region import Region


class Directions(NamedTuple):
    """A fitted ``estimate``, and the ``objective`` whose problem frees only the lengths and shears that it has."""

    name: str
    objective: Objective
    estimate: Parameters


def _simplified(name: str, richer: Directions, lengths: int, shears: int) -> Directions:
    scalars = richer.estimate.scalars.copy()
    scalars[SHEARS][shears:] = 0.0
    if lengths < richer.objective.problem.lengths:
        east, north, third = scalars[LOG_LENGTHS]
        scalars[LOG_LENGTHS] = (east + north) / 2, third, 0.0
    objective = Objective(richer.objective.problem.restricted(lengths, shears), richer.objective.terms)
    return Directions(name, objective, objective.optimise(replace(richer.estimate, scalars=scalars), 30, gain=0.1))


def propose_directions(objective: Objective, estimate: Parameters, region: Region) -> list[Directions]:
    """Return the candidates for the ``region``, simplest first. The ``estimate`` has every length and shear."""
    drifting = Directions("a drift", objective, estimate)
    turned = _simplified("a turned grain", drifting, lengths=3, shears=1)
    unequal = _simplified("unequal lengths", turned, lengths=3, shears=0)
    equal = _simplified("equal lengths", unequal, lengths=2, shears=0)
    root = estimate.root_in_units(objective.problem)
    # Lengths that are too unequal are mended at the end, but a drift is allowed wholly or not at all.
    return [equal, unequal, turned, drifting] if region.allows(root @ root.T) else [equal, unequal, turned]
