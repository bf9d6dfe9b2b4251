"""Sites: points as the numerics see them.

An array of sites has shape ``(n, d + 2)``: the d whitened coordinates of its frame, the length scale and the amplitude.
"""

import numpy as np

POSITION, LENGTH, AMPLITUDE = slice(-2), -2, -1


def make_sites(position: np.ndarray, length: np.ndarray | float, amplitude: np.ndarray | float) -> np.ndarray:
    """Sites from whitened positions ``(n, d)`` and their length scales and amplitudes."""
    sites = np.empty((len(position), position.shape[1] + 2))
    for axis, column in enumerate([*position.T, length, amplitude]):
        sites[:, axis] = column
    return sites


def without_padding(array: np.ndarray, dim: int, others: int = 2) -> np.ndarray:
    """Formats 1 and 2 stored three coordinates in any dimension, before ``others`` more columns."""
    return array if array.shape[-1] == dim + others else np.delete(array, np.s_[dim:3], axis=-1)


def bounds(array: np.ndarray) -> np.ndarray:
    """The least and greatest value of each column, with shape ``(2, columns)``."""
    # Column by column is many times faster than NumPy's reduction over the rows of a narrow array.
    return np.array([[c.min(initial=np.inf), c.max(initial=-np.inf)] for c in array.T]).reshape(-1, 2).T


def union(boxes: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """The box ``(2, columns)`` around several boxes."""
    stacked = np.asarray(boxes)
    return np.stack([stacked[:, 0].min(axis=0), stacked[:, 1].max(axis=0)])


def distance_to_box(sites: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The distance ``(n,)`` from each site to a ``box`` ``(2, d)``."""
    total = np.zeros(len(sites))
    for axis in range(box.shape[1]):
        total += (sites[:, axis] - np.clip(sites[:, axis], box[0, axis], box[1, axis])) ** 2
    return np.sqrt(total)
