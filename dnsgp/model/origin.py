"""What a model was learned with. It describes only what those things leave, so a fit must have them too."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dnsgp.errors import InputError
from dnsgp.model.columns import Columns


class Origin(NamedTuple):
    """What a `GaussianProcess` remembers of the data that it came from. One that the user builds remembers nothing.

    Attributes
    ----------
    needs : dict
        How many it had of each of "covariates", "background", "regions" and "noise_std".
    period : float or None
        Of values that were angles.
    has_nugget : bool
        Whether the noise was learned. It then holds real detail as well as errors, and counts in means and totals.
    outliers : ndarray of shape (m, 2) or None
        The last coordinate and the modelled value of each row that learning left out.
    columns : Columns or None
        The axes that the kernel's lengths and fields refer to.
    """

    needs: Mapping[str, int] = {}
    period: float | None = None
    has_nugget: bool = False
    outliers: np.ndarray | None = None
    columns: Columns | None = None

    def check(self, given: Mapping[str, int]) -> None:
        """Refuse a fit that has fewer of anything than the model ``needs``."""
        for name, count in self.needs.items():
            if given.get(name, 0) < count:
                what = {"noise_std": "a noise_std for each observation", "background": "a background"}.get(name, name)
                what = f"{count} covariate(s)" if name == "covariates" else what
                raise InputError(
                    f"This gp comes from data with {what}, and is no model of the data without. Pass {name} here too, "
                    "or learn a model without. To use its kernel all the same, build a GaussianProcess from gp.kernel."
                )

    def to_json(self) -> dict[str, Any]:
        """Return the record that a saved model keeps."""
        return {
            "needs": dict(self.needs),
            "period": self.period,
            "has_nugget": self.has_nugget,
            "outliers": None if self.outliers is None else self.outliers.tolist(),
            "axes": None if self.columns is None else self.columns.to_json(),
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any] | None) -> "Origin":
        """Return the origin in a saved record. Models before format 6 have none."""
        if record is None:
            return cls()
        outliers = None if record["outliers"] is None else np.array(record["outliers"])
        columns = None if record["axes"] is None else Columns.from_json(record["axes"])
        return cls(record["needs"], record["period"], record["has_nugget"], outliers, columns)
