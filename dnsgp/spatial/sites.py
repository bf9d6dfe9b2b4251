"""Sites: points as the numerics see them.

An array of sites has shape ``(n, 5)``: three whitened coordinates (unused ones are zero), the length
scale and the amplitude. One layout for every dimension keeps the compiled loops free of branches.
"""

import numpy as np

LENGTH, AMPLITUDE, SITE_COLUMNS = 3, 4, 5


def make_sites(position: np.ndarray, length: np.ndarray | float, amplitude: np.ndarray | float) -> np.ndarray:
    """Sites from whitened positions ``(n, d)`` and their length scales and amplitudes."""
    sites = np.zeros((len(position), SITE_COLUMNS))
    for axis, column in enumerate(position.T):
        sites[:, axis] = column
    sites[:, LENGTH] = length
    sites[:, AMPLITUDE] = amplitude
    return sites


def bounds(array: np.ndarray) -> np.ndarray:
    """The least and greatest value of each column, with shape ``(2, columns)``."""
    # Column by column is many times faster than NumPy's reduction over the rows of a narrow array.
    return np.array([[c.min(initial=np.inf), c.max(initial=-np.inf)] for c in array.T]).reshape(-1, 2).T


def union(boxes: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """The box ``(2, columns)`` around several boxes."""
    stacked = np.asarray(boxes)
    return np.stack([stacked[:, 0].min(axis=0), stacked[:, 1].max(axis=0)])


def distance_to_box(sites: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The distance ``(n,)`` from each site to a box, whose first columns are its position."""
    total = np.zeros(len(sites))
    for axis in range(min(box.shape[1], 3)):
        total += (sites[:, axis] - np.clip(sites[:, axis], box[0, axis], box[1, axis])) ** 2
    return np.sqrt(total)
