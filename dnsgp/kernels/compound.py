"""Kernels made of others: sums, terms that last, and terms that repeat."""

from typing import Any

from dnsgp import checks
from dnsgp.errors import InputError
from dnsgp.kernels.coordinates import as_days
from dnsgp.kernels.kernel import KERNELS, Component, Kernel, check_kernel

_INHERITED = ("profile", "length_scale", "amplitude", "anisotropy", "warp", "nu")


def _inherit(kernel: Kernel, first: Kernel, /, **own: Any) -> None:
    check_kernel(first)
    vars(kernel).update({name: getattr(first, name) for name in _INHERITED if hasattr(first, name)}, **own)


class Sum(Kernel):
    """The covariance of a sum of independent fields. ``k1 + k2`` makes one.

    Its ``length_scale``, ``amplitude``, ``nu``, ``anisotropy`` and ``warp`` are those of its first term.

    Parameters
    ----------
    *terms : kernel
        Any kernels, or one sequence of them. Sums among them are flattened.

    Examples
    --------
    >>> import dnsgp
    >>> kernel = dnsgp.Matern(0.5) + dnsgp.SquaredExponential(amplitude=2.0)
    >>> len(kernel.terms), kernel([0.0]).round(2)
    (2, array([[5.]]))
    """

    def __init__(self, *terms: Any) -> None:
        terms = tuple(terms[0]) if len(terms) == 1 and isinstance(terms[0], list | tuple) else terms
        if not terms:
            raise InputError("A Sum needs at least one kernel; received none.")
        for term in terms:
            check_kernel(term)
        _inherit(self, terms[0], _terms=tuple(own for term in terms for own in term.terms))

    @property
    def terms(self) -> tuple[Kernel, ...]:
        """The kernels that are added, in order."""
        return vars(self)["_terms"]

    def components(self) -> list[Component]:
        return [own._replace(term=index) for index, term in enumerate(self.terms) for own in term.components()]

    def describe(self) -> dict[str, Any]:
        return {"type": "Sum", "terms": [term.describe() for term in self.terms]}

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


class Static(Kernel):
    """A field that is the same at every time: its kernel sees every coordinate but the last.

    Parameters
    ----------
    kernel : kernel
        Its lengths, fields and warp are of the other coordinates.

    Examples
    --------
    >>> import dnsgp
    >>> dnsgp.Static(dnsgp.Matern())([[0.0, 0.0]], [[0.0, 100.0]]).round(2)
    array([[1.]])
    """

    kernel: Kernel

    def __init__(self, kernel: Kernel) -> None:
        _inherit(self, kernel, kernel=kernel)

    def components(self) -> list[Component]:
        return [
            Component(own.kernel, own.dropped + 1, tuple((back + 1, period) for back, period in own.cycles))
            for own in self.kernel.components()
        ]

    def describe(self) -> dict[str, Any]:
        return {"type": "Static", "kernel": self.kernel.describe()}

    def __repr__(self) -> str:
        return f"Static({self.kernel!r})"


class Cyclic(Kernel):
    """A kernel times cos(2π (t − t') / period), where t is the last coordinate.

    It is a wave whose size and phase vary as ``kernel`` says. With a `Static` kernel, each place has its own season.

    Parameters
    ----------
    kernel : kernel
    period : float or timedelta
        In the units of the last coordinate: days, if that holds dates.

    Examples
    --------
    >>> import dnsgp
    >>> season = dnsgp.Cyclic(dnsgp.Static(dnsgp.Matern()), period=12)
    >>> season([[0.0, 0.0]], [[0.0, 6.0], [0.0, 12.0]]).round(2)
    array([[-1.,  1.]])
    """

    kernel: Kernel
    period: float

    def __init__(self, kernel: Kernel, period: Any) -> None:
        _inherit(self, kernel, kernel=kernel, period=checks.positive_number("period", as_days(period)))

    def components(self) -> list[Component]:
        return [own._replace(cycles=(*own.cycles, (1, self.period)), term=0) for own in self.kernel.components()]

    def describe(self) -> dict[str, Any]:
        return {"type": "Cyclic", "kernel": self.kernel.describe(), "period": self.period}

    def __repr__(self) -> str:
        return f"Cyclic({self.kernel!r}, period={self.period:.6g})"


def from_description(description: dict[str, Any], fields: list[dict[str, Any]]) -> Kernel:
    """The kernel that gave this `Kernel.describe`. It takes each component's ``fields`` off the front of the list."""
    own = dict(description)
    kind = own.pop("type")
    if kind == "Sum":
        return Sum([from_description(term, fields) for term in own["terms"]])
    if kind in ("Static", "Cyclic"):
        inner = from_description(own["kernel"], fields)
        return Static(inner) if kind == "Static" else Cyclic(inner, own["period"])
    return KERNELS[kind](**own, **fields.pop(0))
