"""The paper's plan: one band, with a channel for every interpolation node."""

import math

import numpy as np

from dnsgp.compiled.table import tabulate
from dnsgp.kernels.profiles import Part, Profile
from dnsgp.product.band import SPECTRUM_DEGREE, FourierBand
from dnsgp.product.basis import Basis, is_constant, lobatto, to_chebyshev
from dnsgp.product.compression import cross_spectrum
from dnsgp.product.discretization import Discretization
from dnsgp.product.grid import Grid
from dnsgp.product.plan import Plan

# Tighter than the paper's 1e-7, so that the error seen is that of the discretization.
_PRECISION = 1e-9


def paper_plan(settings: Discretization, profile: Profile, box: np.ndarray, lengths: tuple[float, float]) -> Plan:
    """The plan for points within ``box`` ``(2, d)`` whose length scales span ``lengths``."""
    dim, (shortest, longest) = box.shape[1], lengths
    half_extent = float((box[1] - box[0]).max()) / 2 or longest
    mixture = settings.mixture(profile)
    spacing = settings.frequency_spacing(longest / math.sqrt(2) * max(mixture.scales) / half_extent)
    period = half_extent / spacing
    grid = Grid(tuple(range(dim)), box.mean(axis=0), np.full(dim, period), (settings.modes,) * dim)

    count = 1 if is_constant(lengths) else settings.n_sigma + 1
    nodes = shortest + (longest - shortest) * ((lobatto(count) + 1) / 2 if count > 1 else np.array([0.5]))
    # The paper interpolates the unnormalised Gaussian, so ℓ^(−d/2) stays outside the polynomials.
    scale = nodes ** (dim / 2)
    basis = Basis(lengths, to_chebyshev(np.diag(scale)), logarithmic=False, power=-dim / 2)

    def matrices(w2: np.ndarray) -> np.ndarray:
        return cross_spectrum(Part(mixture, 0.0, math.inf), dim, w2, nodes).reshape(len(w2), -1)

    corner = math.sqrt(dim) * settings.modes / period
    spectrum = tabulate(matrices, 0.5 / period**2, 1.01 * corner**2, 2, SPECTRUM_DEGREE)
    band = FourierBand(basis, np.full(count, _PRECISION), corner, math.inf, False, spectrum)
    return Plan(lengths, None, (band,), (grid,))
