"""The public kernels."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from dnsgp import checks
from dnsgp.errors import InputError
from dnsgp.kernels.charts import Stretch
from dnsgp.kernels.coordinates import as_days, as_floats, check_calendars, read_points
from dnsgp.kernels.fields import Field, GriddedField, evaluate
from dnsgp.kernels.geometry import GEOMETRIES, Frame, canonical
from dnsgp.kernels.profiles import MaternProfile, MixtureProfile, Profile
from dnsgp.spatial.sites import make_sites


class Immutable:
    """Refuses assignment; constructors fill ``vars(self)``."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name!r}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    # Plain pickle rejects lambdas, which are the usual way to write a field.
    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


def read_field(name: str, value: Any) -> Field:
    if hasattr(value, "dims") and value.ndim:
        return GriddedField.from_xarray(value, name)
    return value if callable(value) else checks.positive_number(name, as_days(value))


def _read_anisotropy(value: Any) -> np.ndarray:
    matrix = np.atleast_2d(as_floats(value, "anisotropy")).copy()
    size = len(matrix)
    if matrix.shape == (size, size) and 1 <= size <= 3 and np.isfinite(matrix).all():
        spread = np.sqrt(np.abs(np.diag(matrix)))
        if spread.all():
            correlation = matrix / np.outer(spread, spread)
            if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-14:
                return matrix
    raise InputError(
        "anisotropy must be a symmetric positive definite matrix of shape (d, d) with d = 1, 2 or 3; "
        f"received {matrix.tolist()}. For a length per axis, pass them as length_scale instead."
    )


class Component(NamedTuple):
    """A plain ``kernel`` within a kernel that is made of others.

    Attributes
    ----------
    dropped : int
        How many of the last coordinates it does not see.
    cycles : tuple of (int, float)
        For each cosine that multiplies it: its coordinate, counted from the end, and its period.
    term : int
        Which of the whole kernel's `terms` it belongs to.
    """

    kernel: "Kernel"
    dropped: int = 0
    cycles: tuple[tuple[int, float], ...] = ()
    term: int = 0

    @property
    def is_plain(self) -> bool:
        return not (self.dropped or self.cycles)

    def places(self, x: np.ndarray, geometry: str) -> np.ndarray:
        """The coordinates that the kernel sees."""
        needed = self.dropped + 1 + (geometry == "sphere" and self.dropped > 0)
        if x.shape[1] < needed:
            raise InputError(
                f"A Static kernel sees every coordinate but the last, so this one needs at least {needed} "
                f"coordinates; the points have {x.shape[1]}. Add the time as a last column, or use the kernel itself."
            )
        return x[:, : x.shape[1] - self.dropped]

    def waves(self, x: np.ndarray) -> np.ndarray:
        """Columns ``(n, 2^cycles)`` whose inner products between two points give the product of the cosines."""
        waves = np.ones((len(x), 1))
        for back, period in self.cycles:
            phase = 2 * np.pi * (x[:, -back, None] % period) / period
            waves = np.hstack([waves * np.cos(phase), waves * np.sin(phase)])
        return waves


class Kernel(Immutable):
    """A non-stationary kernel with a radial profile φ.

    With s² = (ℓ(x)² + ℓ(y)²)/2 and r² = (x − y)ᵀ Σ₀⁻¹ (x − y)::

        k(x, y) = a(x) a(y) (ℓ(x) ℓ(y) / s²)^(d/2) φ(r / s)

    Attributes
    ----------
    length_scale, amplitude : float or callable
        ℓ and a. A gridded field reads back as a function. A length per axis reads back as
        ``length_scale == 1`` with the squared lengths on the diagonal of `anisotropy`.
    anisotropy : ndarray of shape (d, d) or None
        Σ₀.
    warp : callable or None
        g. With one, r is taken between g(x) and g(y), and ℓ is in its units; ℓ and a are still functions of x.
    """

    profile: Profile
    length_scale: Field
    amplitude: Field
    anisotropy: np.ndarray | None
    warp: Callable[[np.ndarray], np.ndarray] | None

    def __init__(self, profile: Profile, length_scale: Any, amplitude: Any, anisotropy: Any, warp: Any) -> None:
        if warp is not None and not callable(warp):
            raise InputError(
                f"warp must be a function from points (m, d) to points (m, d), or None; received {warp!r}."
            )
        if isinstance(length_scale, list | tuple | np.ndarray) and np.ndim(length_scale):
            if anisotropy is not None:
                raise InputError(
                    "One length_scale per axis is short for a diagonal anisotropy, so give only one of them; "
                    f"received length_scale={length_scale!r} and an anisotropy."
                )
            lengths = [checks.positive_number("Each length_scale", as_days(v)) for v in length_scale]
            if not 1 <= len(lengths) <= 3:
                raise InputError(
                    f"length_scale has {len(lengths)} entries, but a sequence gives one per axis (1 to 3). "
                    "For a length that varies in space, pass a function or a DataArray."
                )
            length_scale, anisotropy = 1.0, np.diag(np.square(lengths))
        if anisotropy is not None:
            anisotropy = _read_anisotropy(anisotropy)
            anisotropy.flags.writeable = False
        vars(self).update(
            profile=profile,
            length_scale=read_field("length_scale", length_scale),
            amplitude=read_field("amplitude", amplitude),
            anisotropy=anisotropy,
            warp=warp,
        )

    def __call__(self, x: Any, y: Any = None, *, geometry: str = "euclidean") -> np.ndarray:
        """The exact dense matrix k(x, y).

        Parameters
        ----------
        x : array_like of shape (n, d) or (n,)
        y : array_like of shape (m, d) or (m,), optional
            Defaults to ``x``.
        geometry : {"euclidean", "sphere"}
            On the sphere, points are (longitude, latitude) in degrees and lengths are chordal kilometres.
            A kernel with a drift is projected at the centre of ``x``, as in a fit to ``x``.

        Returns
        -------
        ndarray of shape (n, m)
            Covariances, in the squared units of the amplitude.
        """
        checks.one_of("geometry", geometry, GEOMETRIES)
        first, calendars = read_points(x)
        second, other_calendars = (first, calendars) if y is None else read_points(y, "y")
        check_calendars(other_calendars, calendars, "y")
        if not (np.isfinite(first).all() and np.isfinite(second).all()):
            raise InputError("The points have a NaN or infinite coordinate; remove those rows.")
        if not (len(first) and len(second)):
            return np.zeros((len(first), len(second)))
        if not self.is_plain:
            return sum(
                own.kernel(own.places(first, geometry), own.places(second, geometry), geometry=geometry)
                * (own.waves(first) @ own.waves(second).T)
                for own in self.components()
            )  # type: ignore[return-value]
        frame = Frame.of(self.warped(first, geometry), geometry, self.anisotropy)
        if isinstance(frame.chart, Stretch):
            # Its centre changes no covariance, so it may as well suit both sets of points.
            frame = Frame.of(self.warped(np.vstack([first, second]), geometry), geometry, self.anisotropy)
        # numba takes a second to import, which building a kernel should not wait for.
        from dnsgp.kernels.covariance import kernel_matrix

        return kernel_matrix(self.profile, self.sites(first, frame), self.sites(second, frame))

    def __add__(self, other: Any) -> "Kernel":
        return importlib.import_module("dnsgp.kernels.compound").Sum(self, other)

    def __radd__(self, other: Any) -> "Kernel":
        # So that the built-in sum works.
        return self if type(other) is int and other == 0 else self + other

    @property
    def terms(self) -> tuple["Kernel", ...]:
        """The kernels that this one is the sum of; only itself, unless it is a `Sum`."""
        return (self,)

    def components(self) -> list[Component]:
        """The plain kernels within this one."""
        return [Component(self)]

    @property
    def is_plain(self) -> bool:
        return self.components()[0].kernel is self

    def leading(self) -> "Kernel":
        """The first plain kernel that sees every coordinate, or else any that does. Scans and frames are of it."""
        whole = sorted((own for own in self.components() if not own.dropped), key=lambda own: bool(own.cycles))
        return whole[0].kernel if whole else Matern(0.5)

    def fields(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ℓ and a, each ``(n,)``, at canonical points ``(n, d)``."""
        return evaluate(self.length_scale, x, "length_scale"), evaluate(self.amplitude, x, "amplitude")

    def warped(self, x: np.ndarray, geometry: str) -> np.ndarray:
        """g(x), as canonical points ``(n, d)``."""
        x = canonical(x, geometry)
        if self.warp is None or not len(x):
            return x
        image = as_floats(self.warp(x.copy()), "The result of warp")
        image = image[:, None] if image.ndim == 1 else image
        if image.shape != x.shape:
            raise InputError(f"warp returned shape {image.shape} for points of shape {x.shape}; they must be the same.")
        if not (finite := np.isfinite(image).all(axis=1)).all():
            raise InputError(f"warp is not finite at the point {x[finite.argmin()].tolist()}. Define it everywhere.")
        return canonical(image, geometry)

    def sites(self, x: np.ndarray, frame: Frame) -> np.ndarray:
        """The sites ``(n, d + 2)`` of finite points ``(n, d)``."""
        x = canonical(x, frame.geometry)
        return make_sites(frame(self.warped(x, frame.geometry)), *self.fields(x))

    def shape_parameters(self) -> dict[str, Any]:
        """The constructor's arguments that fix the profile, as JSON can hold them."""
        return {}

    def describe(self) -> dict[str, Any]:
        """Everything but the fields, as JSON can hold it."""
        anisotropy = None if self.anisotropy is None else self.anisotropy.tolist()
        return {"type": type(self).__name__, **self.shape_parameters(), "anisotropy": anisotropy}

    def __repr__(self) -> str:
        parts = {**self.shape_parameters(), "length_scale": self.length_scale, "amplitude": self.amplitude}
        if self.anisotropy is not None:
            parts["anisotropy"] = [[float(f"{v:.6g}") for v in row] for row in self.anisotropy]
        if self.warp is not None:
            parts["warp"] = self.warp
        shown = (f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in parts.items())
        return f"{type(self).__name__}({', '.join(shown)})"


def check_kernel(kernel: Any) -> None:
    """Refuse anything that is not one of dnsgp's kernels."""
    if not isinstance(kernel, Kernel):
        raise InputError(
            "kernel must be a dnsgp.Matern, SquaredExponential or ScaleMixture instance, or a Sum, Static or Cyclic "
            f"of those; received {kernel!r}."
        )


class Matern(Kernel):
    """The Matérn kernel, φ(r) = 2^(1−ν) / Γ(ν) · (√(2ν) r)^ν K_ν(√(2ν) r).

    Parameters
    ----------
    nu : float
        Smoothness, any positive number. 0.5 is the exponential kernel.
    length_scale : float, timedelta, sequence, callable or xarray.DataArray
        ℓ, in the units of the points (days on a time axis, kilometres on the sphere): a number, one
        number per axis, a function from points ``(m, d)`` to values ``(m,)``, or a grid.
    amplitude : float, callable or xarray.DataArray
        The field's standard deviation, in the units of the observations.
    anisotropy : array_like of shape (d, d), optional
        The constant matrix Σ₀, used as given.
    warp : callable, optional
        A map of points ``(m, d)`` to points ``(m, d)``, between which distances are taken. It lets the direction
        of the anisotropy turn from place to place.

    Examples
    --------
    >>> Matern(0.5, length_scale=2.0)([0.0], [2.0]).round(4)
    array([[0.3679]])
    """

    nu: float

    def __init__(
        self,
        nu: float = 1.5,
        *,
        length_scale: Any = 1.0,
        amplitude: Any = 1.0,
        anisotropy: Any = None,
        warp: Any = None,
    ) -> None:
        vars(self)["nu"] = checks.positive_number("nu", nu)
        super().__init__(MaternProfile(self.nu), length_scale, amplitude, anisotropy, warp)

    def shape_parameters(self) -> dict[str, Any]:
        return {"nu": self.nu}


class SquaredExponential(Kernel):
    """The squared exponential kernel, φ(r) = exp(−r²/2).

    Parameters
    ----------
    length_scale, amplitude, anisotropy, warp
        As for `Matern`.

    Examples
    --------
    >>> SquaredExponential(length_scale=2.0, amplitude=3.0)([0.0], [0.0, 2.0]).round(2)
    array([[9.  , 5.46]])
    """

    def __init__(
        self, *, length_scale: Any = 1.0, amplitude: Any = 1.0, anisotropy: Any = None, warp: Any = None
    ) -> None:
        super().__init__(MixtureProfile((1.0,), (1.0,)), length_scale, amplitude, anisotropy, warp)


class ScaleMixture(Kernel):
    """A sum of Gaussians, φ(r) = Σ weights · exp(−r² / (2 · scales²)).

    Parameters
    ----------
    scales : sequence of float
        Widths, as multiples of the length scale.
    weights : sequence of float
        One per scale, not negative. They are scaled to sum to 1.
    length_scale, amplitude, anisotropy, warp
        As for `Matern`.

    Examples
    --------
    Half of the variance is in fine detail, which a distance of 1 leaves behind.

    >>> ScaleMixture(scales=[0.1, 10.0], weights=[1, 1])([0.0], [0.0, 1.0]).round(2)
    array([[1. , 0.5]])
    """

    scales: tuple[float, ...]
    weights: tuple[float, ...]

    def __init__(
        self,
        scales: Sequence[float],
        weights: Sequence[float],
        *,
        length_scale: Any = 1.0,
        amplitude: Any = 1.0,
        anisotropy: Any = None,
        warp: Any = None,
    ) -> None:
        widths = [checks.positive_number("Each scale", v) for v in np.ravel(scales).tolist()]
        shares = [checks.positive_number("Each weight", v, allow_zero=True) for v in np.ravel(weights).tolist()]
        if len(widths) != len(shares) or not sum(shares):
            raise InputError(
                "A ScaleMixture needs one weight per scale, and one of them positive; "
                f"received scales={widths} and weights={shares}."
            )
        vars(self).update(scales=tuple(widths), weights=tuple(share / sum(shares) for share in shares))
        super().__init__(MixtureProfile(self.scales, self.weights), length_scale, amplitude, anisotropy, warp)

    def shape_parameters(self) -> dict[str, Any]:
        return {"scales": list(self.scales), "weights": list(self.weights)}


# By the name that a saved model holds.
KERNELS: dict[str, Any] = {kind.__name__: kind for kind in (Matern, SquaredExponential, ScaleMixture)}
