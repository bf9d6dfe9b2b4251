"""Sorting blocks of points into tiles, through the store, so that a killed job can go on.

If every block wrote a piece for every tile, the pieces would grow as the square of the data. So many tiles are
reached in rounds, each of which cuts its input at most `_FAN` ways.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dnsgp.engine.graph import Node, constant, task
from dnsgp.engine.store import Store
from dnsgp.engine.workspace import Workspace
from dnsgp.inputs.source import Rows
from dnsgp.inputs.tiles import Splits, Tiles, part_count, partition, put_tile
from dnsgp.kernels.geometry import Frame

Prepare = Callable[[Rows], dict[str, np.ndarray]]
# The parts that a task wrote a piece for, and the width of each array in a piece.
Written = tuple[list[int], dict[str, int]]

_FAN = 64


def round_spans(tiles: int) -> list[int]:
    """For each round, how many tiles share a part. The last round's parts are the tiles."""
    rounds = max(1, math.ceil(math.log(tiles, _FAN) - 1e-9))
    fan = math.ceil(tiles ** (1 / rounds))
    return [fan**power for power in reversed(range(rounds))]


def _prefix(span: int) -> str:
    return "piece" if span == 1 else f"piece-{span}"


def _cut(arrays: dict[str, np.ndarray], splits: Splits, writer: int, span: int, store: Store) -> Written:
    table, parts = np.hstack(list(arrays.values())), dict[int, list[np.ndarray]]()
    for tile, rows in partition(arrays["sites"], splits).items():
        parts.setdefault(tile // span, []).append(rows)
    for part, chosen in parts.items():
        store.put(f"{_prefix(span)}.{part}.{writer}", table[np.concatenate(chosen)])
    return list(parts), {name: array.shape[1] for name, array in arrays.items()}


def _join(pieces: list[str], widths: dict[str, int], store: Store) -> dict[str, np.ndarray]:
    table = np.concatenate([store.get(piece) for piece in pieces])
    return dict(zip(widths, np.split(table, np.cumsum(list(widths.values()))[:-1], axis=1), strict=True))


def _cut_block(rows: Rows, prepare: Prepare, splits: Splits, writer: int, span: int, store: Store) -> Written:
    return _cut(prepare(rows), splits, writer, span, store)


def _cut_pieces(
    splits: Splits, writer: int, pieces: list[str], widths: dict[str, int], span: int, store: Store
) -> Written:
    return _cut(_join(pieces, widths, store), splits, writer, span, store)


def _assemble(tile: int, pieces: list[str], widths: dict[str, int], store: Store) -> tuple[int, list[list[float]]]:
    return put_tile(store, tile, _join(pieces, widths, store))


def _by_part(written: Sequence[Written], span: int) -> list[list[str]]:
    pieces: dict[int, list[str]] = {}
    for writer, (parts, _) in enumerate(written):
        for part in parts:
            pieces.setdefault(part, []).append(f"{_prefix(span)}.{part}.{writer}")
    return [pieces[part] for part in sorted(pieces)]


def _rounds(
    workspace: Workspace, cut_blocks: Callable[[Node, int], list[Any]], splits: Node, spans: list[int]
) -> list[Any]:
    """The last of the rounds with these ``spans``, after those before it."""
    if len(spans) == 1:
        return cut_blocks(splits, spans[0])
    before = functools.partial(_rounds, workspace, cut_blocks, splits, spans[:-1])
    written, fan = workspace.once(f"shuffle-{spans[-2]}", before), spans[-2] // spans[-1]
    batches = [own[at : at + fan] for own in _by_part(written, spans[-2]) for at in range(0, len(own), fan)]
    fixed = {"widths": written[0][1], "span": spans[-1], "store": workspace.store}
    cuts = [task("shuffle", _cut_pieces, splits, i, pieces=own, **fixed) for i, own in enumerate(batches)]
    return workspace.compute(cuts, "shuffle", watch=cuts)


def build_tiles(
    workspace: Workspace,
    blocks: Callable[[], Sequence[Node]],
    prepare: Prepare,
    planes: Splits,
    frame: Frame,
) -> Tiles:
    """Sort ``blocks()`` of rows into tiles by ``planes``. ``prepare`` makes their arrays, all ``(n, columns)``."""
    store = workspace.store

    def cut_blocks(splits: Node, span: int) -> list[Any]:
        shared = constant(prepare)
        cuts = [
            task("shuffle", _cut_block, rows, shared, splits, i, span=span, store=store)
            for i, rows in enumerate(blocks())
        ]
        return workspace.compute(cuts, "shuffle", watch=cuts)

    def assemble() -> list[Any]:
        # Every round must cut alike, also when another cluster resumes the job.
        splits, spans = workspace.once("splits", lambda: [planes, round_spans(part_count(planes))])
        written = workspace.once("shuffle", functools.partial(_rounds, workspace, cut_blocks, constant(splits), spans))
        workspace.delete("piece-")
        tasks = [
            task("tile", _assemble, tile, pieces=own, widths=written[0][1], store=store)
            for tile, own in enumerate(_by_part(written, 1))
        ]
        return workspace.compute(tasks, "tile", watch=tasks)

    sizes, boxes = zip(*workspace.once("tiles", assemble), strict=True)
    workspace.delete("piece.")
    return Tiles(workspace, frame, sizes, np.array(boxes))
