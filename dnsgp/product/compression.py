"""Building a band with as few channels, and as cheap transforms, as an error budget allows.

Between two length scales the spectrum is A(ω) = (2π ℓℓ')^(d/2) S(ω; (ℓ² + ℓ'²)/2), with S as in `kernels.profiles`.
The channels are the leading left singular vectors of those matrices, stacked over ω.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from dnsgp.compiled.table import Table, bits_for, tabulate
from dnsgp.errors import TooLargeError
from dnsgp.kernels.profiles import Part
from dnsgp.product.band import SPECTRUM_DEGREE, FourierBand
from dnsgp.product.basis import Basis, is_constant, log_nodes, to_chebyshev
from dnsgp.spatial.neighbour_count import NeighbourCount, ball_volume

# An error at frequency ω is felt by the neighbours within about this many wavelengths.
COHERENCE = 0.4
_NODE_COUNTS = (4, 6, 9, 13, 18, 24, 32, 42, 54, 70, 90, 120, 160, 220)
_ROUNDING = 4e-15


def for_all_pairs(nodes: np.ndarray, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Symmetric matrices ``(m, N, N)`` from ``function(s², ℓ_k ℓ_l)``, which has shape ``(m, pairs)``."""
    rows, columns = np.triu_indices(len(nodes))
    upper = function((nodes[rows] ** 2 + nodes[columns] ** 2) / 2, nodes[rows] * nodes[columns])
    matrices = np.empty((len(upper), len(nodes), len(nodes)))
    matrices[:, rows, columns] = matrices[:, columns, rows] = upper
    return matrices


def cross_spectrum(part: Part, dim: int, w2: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(2π ℓ_k ℓ_l)^(d/2) S(ω; s²) for all pairs of length scales, with shape ``(len(w2), N, N)``."""
    return for_all_pairs(
        nodes, lambda s2, product: part.spectrum(w2[:, None], s2, dim) * (2 * np.pi * product) ** (dim / 2)
    )


def shells_per_octave(part: Part) -> int:
    """A Gaussian's matrix has rank one, so each frequency reveals one channel. A wide mixture's reveals many."""
    return 4 if part.profile.smoothness < 3 else 16


def shells(
    period: np.ndarray, cutoff: float, neighbour_count: NeighbourCount, per_octave: int
) -> tuple[np.ndarray, np.ndarray]:
    """Squared frequencies, and weights that turn errors of the spectrum there into the error of a row."""
    dim, lowest = len(period), min(0.5 / period.max(), cutoff / 2)
    radii = np.geomspace(lowest, cutoff, 2 + int(per_octave * math.log2(cutoff / lowest)))
    volume = np.prod(np.maximum(2 * radii[:, None], 1 / period), axis=1) * ball_volume(dim) / 2**dim
    weights = volume * np.sqrt(neighbour_count(COHERENCE / radii) * dim * math.log(radii[1] / radii[0]))
    return np.append(0.0, radii**2), np.append(np.sqrt(neighbour_count.count) / period.prod(), weights)


def resolve(
    sample: Callable[[np.ndarray], np.ndarray], lengths: tuple[float, float], budget: float
) -> tuple[np.ndarray, np.ndarray]:
    """Enough nodes in log ℓ to interpolate the rows of ``sample(nodes)`` within ``budget``, and those rows."""
    for count in (1,) if is_constant(lengths) else _NODE_COUNTS:
        nodes = log_nodes(lengths, count)
        rows = sample(nodes)
        decay = np.linalg.norm(to_chebyshev(rows), axis=1)
        if count == 1 or decay[-2:].max() <= max(budget, _ROUNDING * decay.max()):
            return nodes, rows
    raise TooLargeError(
        f"The length scale runs from {lengths[0]:.3g} to {lengths[1]:.3g}, a range too wide to interpolate "
        f"with {_NODE_COUNTS[-1]} nodes. Bound the length_scale field, or loosen tol."
    )


def compress(
    matrices: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, lengths: tuple[float, float], budget: float
) -> tuple[Basis, np.ndarray, np.ndarray, np.ndarray]:
    """The fewest channels that give ``matrices(nodes)``, times their ``weights``, within ``budget``.

    Returns the channels, the precision that each needs, the nodes in ℓ, and the channels' values there.
    """

    def stacked(nodes: np.ndarray) -> np.ndarray:
        return (matrices(nodes) * (weights / np.sqrt(len(nodes)))[:, None, None]).reshape(-1, len(nodes)).T

    nodes, rows = resolve(stacked, lengths, budget)
    precision, kept = leading_channels(rows, budget)
    return Basis(lengths, to_chebyshev(kept)), precision, nodes, kept


def leading_channels(rows: np.ndarray, budget: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision and the values of the fewest channels that give each node's row within ``budget``."""
    left, singular, _ = np.linalg.svd(np.transpose(np.linalg.qr(rows.T, mode="r")))
    contribution = left * singular
    remainder = np.sqrt(np.cumsum(contribution[:, ::-1] ** 2, axis=1)[:, ::-1]).max(axis=0)
    channels = max(1, int(np.sum(remainder > max(budget, _ROUNDING * remainder[0]))))
    kept = left[:, :channels]
    # A faint channel needs few digits. Powers of ten let channels share FINUFFT plans.
    allowed = budget / np.maximum(np.abs(contribution[:, :channels]).max(axis=0), 1e-300)
    precision = np.minimum(10 ** (np.floor(2 * np.log10(np.clip(allowed, 1e-15, 1))) / 2), 0.05)
    return np.minimum.accumulate(precision[::-1])[::-1], kept


def find_channels(
    part: Part,
    lengths: tuple[float, float],
    period: np.ndarray,
    neighbours: NeighbourCount,
    budget: float,
    cutoff: float,
) -> tuple[Basis, np.ndarray, np.ndarray, np.ndarray]:
    """`compress`, for the Fourier spectrum of ``part``."""
    w2, weights = shells(period, cutoff, neighbours, shells_per_octave(part))
    return compress(functools.partial(cross_spectrum, part, len(period), w2), weights, lengths, budget)


def tabulate_spectrum(
    matrices: Callable[[np.ndarray], np.ndarray], period: float, cutoff: float, precision: float
) -> Table:
    """The channels' ``matrices`` as a function of |ω|², for grids of up to this ``period``."""
    lowest, bits = min(0.5 / period, cutoff / 2), bits_for(precision / 4, SPECTRUM_DEGREE)
    return tabulate(lambda w2: matrices(w2).reshape(len(w2), -1), lowest**2, cutoff**2, bits, SPECTRUM_DEGREE)


def make_band(
    part: Part,
    lengths: tuple[float, float],
    extent: np.ndarray,
    neighbour_count: NeighbourCount,
    budget: float,
    cutoff: float,
    reach: float,
    local: bool,
) -> FourierBand:
    """The band for ``part``; each of its approximations adds at most ``budget`` to the 2-norm of a row."""
    dim = len(extent)
    basis, precision, nodes, kept = find_channels(part, lengths, extent + reach, neighbour_count, budget, cutoff)

    spectrum = tabulate_spectrum(
        lambda w2: kept.T @ cross_spectrum(part, dim, w2, nodes) @ kept, extent.max() + 2 * reach, cutoff, precision[0]
    )
    return FourierBand(basis, precision, cutoff, reach, local, spectrum)
