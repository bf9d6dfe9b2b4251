"""Finding equal rows by hashing, which is many times quicker than sorting them."""

import math

import numpy as np

from dnsgp.compiled.jit import inline, jit

_BUCKETS, _BATCH = 1024, 256


@inline
def _home(slots: np.ndarray, rows: np.ndarray, i: int) -> int:
    state = np.uint64(0)
    for column in range(rows.shape[1]):
        state = (state ^ rows[i, column] ^ (rows[i, column] >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(32)
    return int(np.int64(state >> np.uint64(1)) & (len(slots) - 1))


@inline
def _slot(slots: np.ndarray, known: np.ndarray, rows: np.ndarray, i: int, slot: int) -> int:
    """From its home ``slot``: where row ``i`` is among the ``known`` rows, or the free slot where it belongs."""
    while slots[slot] >= 0:
        differ = np.uint64(0)
        for column in range(rows.shape[1]):
            differ |= rows[i, column] ^ known[slots[slot], column]
        if not differ:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@jit
def _insert(slots: np.ndarray, known: np.ndarray, rows: np.ndarray, label: np.ndarray) -> int:
    count, homes = 0, np.empty(_BATCH, np.intp)
    for start in range(0, len(rows), _BATCH):
        size = min(_BATCH, len(rows) - start)
        for j in range(size):
            homes[j] = _home(slots, rows, start + j)
        # These loads do not wait for each other, so their cache misses overlap.
        for j in range(size):
            label[start + j] = slots[homes[j]]
        for i in range(start, start + size):
            slot = _slot(slots, known, rows, i, homes[i - start])
            if slots[slot] < 0:
                for column in range(rows.shape[1]):
                    known[count, column] = rows[i, column]
                slots[slot], count = count, count + 1
            label[i] = slots[slot]
    return count


@jit
def _find(slots: np.ndarray, known: np.ndarray, rows: np.ndarray, label: np.ndarray) -> None:
    for i in range(len(rows)):
        label[i] = slots[_slot(slots, known, rows, i, _home(slots, rows, i))]


@jit
def _counting_sort(label: np.ndarray, places: np.ndarray, order: np.ndarray) -> None:
    for i in range(len(label)):
        order[places[label[i]]] = i
        places[label[i]] += 1


def _bits(rows: np.ndarray) -> np.ndarray:
    # Adding zero turns −0 into 0, so that equal rows have equal bits.
    return np.add(rows, 0.0, order="C").view(np.uint64)


class Groups:
    """The distinct ``rows`` ``(n, k)`` of floats, numbered as they first appear.

    Attributes
    ----------
    label : ndarray of shape (n,)
        The group of each row.
    keys : ndarray of shape (groups, k)
    """

    def __init__(self, rows: np.ndarray) -> None:
        self._slots = np.full(2 ** math.ceil(math.log2(1.3 * len(rows) + 2)), -1, np.int32)
        self.label, known = np.empty(len(rows), np.intp), np.empty(rows.shape, np.uint64)
        self.keys = known[: _insert(self._slots, known, _bits(rows), self.label)].view(float)

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The group of each of ``rows``, or −1."""
        label = np.empty(len(rows), np.intp)
        _find(self._slots, self.keys.view(np.uint64), _bits(rows), label)
        return label

    def total(self, values: np.ndarray | None = None) -> np.ndarray:
        """The sum of ``values`` ``(n,)`` in each group; by default, its number of rows."""
        return np.bincount(self.label, values, len(self.keys))

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """An order of the rows by group, and where each group starts in it, then the end."""
        starts, order = np.append(0, np.cumsum(self.total())), np.empty(len(self.label), np.intp)
        _counting_sort(self.label, starts.copy(), order)
        return order, starts


@jit
def _bucket(position: np.ndarray, scale: float, label: np.ndarray, sizes: np.ndarray) -> None:
    for i in range(len(label)):
        state = 0
        for axis in range(position.shape[1]):
            state = 37 * state + math.floor(position[i, axis] * scale)
        label[i] = state & (_BUCKETS - 1)
        sizes[label[i] + 1] += 1


def nearby_order(position: np.ndarray, side: float) -> np.ndarray:
    """An order in which the rows within a cube of ``side`` follow each other, among those of few other cubes."""
    label, sizes, order = (
        np.empty(len(position), np.intp),
        np.zeros(_BUCKETS + 1, np.intp),
        np.empty(len(position), np.intp),
    )
    _bucket(position, 1 / side, label, sizes)
    _counting_sort(label, np.cumsum(sizes), order)
    return order


def joined_ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The integers of all the ranges, one after another."""
    counts = stops - starts
    return np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
