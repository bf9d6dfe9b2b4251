"""A dense Gaussian process written from the formulas. It shares no code with dnsgp."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist


def on_earth(x):
    """Returns Earth-centred kilometres, and then any further coordinate."""
    lon, lat = np.radians(x[:, :2]).T
    ring = 6371 * np.cos(lat)
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), 6371 * np.sin(lat), x[:, 2:]])


@dataclass
class Spec:
    """``shape`` is a Matérn ν, "se", or (scales, weights). Unequal lengths need a ``meridian`` in the region."""

    shape: Any = 1.5
    length_scale: Any = 1.0
    amplitude: Any = 1.0
    anisotropy: Any = None
    geometry: str = "euclidean"
    warp: Any = None
    meridian: float = 0.0

    def kernel(self):
        """The same kernel, as dnsgp spells it."""
        import dnsgp

        options = {k: getattr(self, k) for k in ("length_scale", "amplitude", "anisotropy", "warp")}
        if self.shape == "se":
            return dnsgp.SquaredExponential(**options)
        if isinstance(self.shape, tuple):
            return dnsgp.ScaleMixture(*self.shape, **options)
        return dnsgp.Matern(self.shape, **options)

    def phi(self, r):
        if self.shape == "se":
            return np.exp(-(r**2) / 2)
        if isinstance(self.shape, tuple):
            terms = [w * np.exp(-(r**2) / (2 * s**2)) for s, w in zip(*self.shape, strict=True)]
            return sum(terms) / sum(self.shape[1])
        z = np.sqrt(2 * self.shape) * r
        polynomials = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}
        if self.shape in polynomials:
            return np.polyval(polynomials[self.shape], z) * np.exp(-z)
        safe = np.where(z > 1e-30, z, 1.0)
        bessel = safe**self.shape * special.kv(self.shape, safe)
        return np.where(z > 1e-30, 2 ** (1 - self.shape) / special.gamma(self.shape) * bessel, 1.0)

    def _along_the_parallels(self, x):
        """Returns whitened points of a sphere on which ds² = (east, north) Σ₀⁻¹ (east, north)ᵀ, and then the time."""
        anisotropy = np.asarray(self.anisotropy, dtype=float)
        assert not anisotropy[2, :2].any(), "A drift has no definition on the sphere."
        metric = np.linalg.inv(anisotropy[:2, :2])
        north_length = np.sqrt(anisotropy[1, 1])
        longitude = (x[:, 0] - self.meridian + 180) % 360 - 180
        if metric[0, 1]:
            mercator = np.degrees(np.log(np.tan(np.radians(45 + x[:, 1] / 2))))
            longitude = longitude + metric[0, 1] / metric[0, 0] * mercator
        changed = np.column_stack([north_length * np.sqrt(metric[0, 0]) * longitude, x[:, 1]])
        return np.column_stack([on_earth(changed) / north_length, x[:, 2] / np.sqrt(anisotropy[2, 2])])

    def _prepare(self, x):
        x = np.asarray(x, dtype=float).reshape(len(x), -1)
        position = x if self.warp is None else self.warp(x)
        if self.geometry == "sphere":
            x = np.column_stack([(x[:, 0] + 180) % 360 - 180, x[:, 1:]])
            position = on_earth(position) if x.shape[1] == 2 else self._along_the_parallels(position)
        elif self.anisotropy is not None:
            values, vectors = np.linalg.eigh(self.anisotropy)
            position = position @ vectors / np.sqrt(values)
        fields = (f(x) if callable(f) else np.full(len(x), f) for f in (self.length_scale, self.amplitude))
        return position, *fields

    def matrix(self, x, y=None):
        (p, lx, ax), (q, ly, ay) = self._prepare(x), self._prepare(x if y is None else y)
        s2 = np.add.outer(lx**2, ly**2) / 2
        overlap = (np.outer(lx, ly) / s2) ** (p.shape[1] / 2)
        return np.outer(ax, ay) * overlap * self.phi(cdist(p, q) / np.sqrt(s2))


@dataclass
class SumSpec:
    """Terms that are each a `Spec`, whether it is static, and a period or None."""

    terms: list
    geometry: str = "euclidean"

    def kernel(self):
        import dnsgp

        kernels = [dnsgp.Static(spec.kernel()) if static else spec.kernel() for spec, static, _ in self.terms]
        return dnsgp.Sum(
            [dnsgp.Cyclic(k, term[2]) if term[2] else k for k, term in zip(kernels, self.terms, strict=True)]
        )

    def matrix(self, x, y=None):
        y, total = x if y is None else y, 0
        for spec, static, period in self.terms:
            own = spec.matrix(x[:, :-1], y[:, :-1]) if static else spec.matrix(x, y)
            total = total + own * (np.cos(2 * np.pi * np.subtract.outer(x[:, -1], y[:, -1]) / period) if period else 1)
        return total


class DenseGP:
    """Universal kriging (Rasmussen and Williams, section 2.7) with a flat prior on the trend."""

    def __init__(self, spec, x, y, noise_std, trend="constant", covariates=None, groups=None, group_std=0):
        self.spec, self.x, self.y, self.trend = spec, x, np.asarray(y, dtype=float), trend
        self.noise = np.broadcast_to(np.square(noise_std), len(x))
        self.errors = np.diag(self.noise) + (0 if groups is None else group_std**2 * np.equal.outer(groups, groups))
        self.factor = linalg.cho_factor(spec.matrix(x) + self.errors, lower=True)
        self.basis = self._basis(x, covariates)
        self.solved_basis = linalg.cho_solve(self.factor, self.basis)
        self.information = self.basis.T @ self.solved_basis
        self.beta = np.linalg.solve(self.information, self.solved_basis.T @ self.y)
        self.residual = self.y - self.basis @ self.beta
        self.alpha = linalg.cho_solve(self.factor, self.residual)

    def _basis(self, x, covariates):
        columns = [np.zeros((len(x), 0))]
        if self.trend is not None:
            columns.append(np.ones(len(x)))
        if self.trend == "linear":
            columns.append(on_earth(x) if self.spec.geometry == "sphere" else x)
        if covariates is not None:
            columns.append(covariates)
        return np.column_stack(columns)

    def mean(self, targets, covariates=None):
        return self.spec.matrix(targets, self.x) @ self.alpha + self._basis(targets, covariates) @ self.beta

    def covariance(self, targets, covariates=None):
        cross = self.spec.matrix(self.x, targets)
        left = self._basis(targets, covariates).T - self.solved_basis.T @ cross
        explained = cross.T @ linalg.cho_solve(self.factor, cross)
        return self.spec.matrix(targets) - explained + left.T @ np.linalg.solve(self.information, left)

    def std(self, targets, covariates=None):
        return np.sqrt(np.maximum(np.diag(self.covariance(targets, covariates)), 0))

    def log_likelihood(self):
        n, p = self.basis.shape
        determinants = 2 * np.log(np.diag(self.factor[0])).sum() + np.linalg.slogdet(self.information)[1]
        fields = self.y.size // n
        return -0.5 * (np.sum(self.residual * self.alpha) + fields * (determinants + (n - p) * np.log(2 * np.pi)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def varying(low, high):
    """A smooth field on the unit cube that runs from ``low`` to ``high``."""
    return lambda x: low * (high / low) ** (0.5 + 0.5 * np.prod(np.cos(2 * np.pi * x), axis=1))
