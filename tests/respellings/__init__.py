"""Random jobs, spelled in random ways, beside the dense oracle's answer. `check` runs a seed.

`job` draws what is true, and `reference` says what follows from it. `dates` and `spelling` write it as users do. The
other modules hold the entry points: each runs dnsgp on a job, and returns the miss as a share of what is allowed.
"""

import warnings

from dnsgp.errors import Error
from respellings import averages, maps, tables, updates
from respellings.job import Choices

ENTRY_POINTS = {
    "grid": maps.grid,
    "saved": maps.saved,
    "fill": maps.fill,
    "predict": maps.predict,
    "sample": maps.sample,
    "cross_validate": maps.cross_validate,
    "variogram": maps.variogram,
    "average": averages.average,
    "update": updates.update,
    "table predict": tables.predict,
    "table update": tables.update,
    "table cross_validate": tables.cross_validate,
    "regressor": tables.regressor,
}
# These have the most spellings, so they are drawn more often.
FAVOURED = ["average", "average", "update", "update", "update", "fill"]


def check(seed, folder):
    """Return the miss as a share of what is allowed, or the refusal; and the draw in words."""
    choices = Choices(seed)
    entry_point = ENTRY_POINTS[choices.pick("entry", [*ENTRY_POINTS, *FAVOURED])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            outcome = float(entry_point(choices, folder))
        except Error as refusal:
            outcome = refusal
        except Exception as crash:
            crash.add_note(str(choices))
            raise
    return outcome, str(choices)
