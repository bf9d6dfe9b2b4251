"""What surrounds every command: its cluster, its reader, its progress bars and its summary."""

import logging
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import click
import dask
from dask.utils import parse_bytes
from tqdm import tqdm

from dnsgp.cli.parsing import one_line
from dnsgp.engine.store import normalise_url
from dnsgp.engine.urls import is_local
from dnsgp.engine.waiting import keeping_restarted_workers
from dnsgp.errors import InputError
from dnsgp.io.options import ReadOptions
from dnsgp.io.reading import Reader
from dnsgp.labelled.plots import require_matplotlib
from dnsgp.options import STAGES
from dnsgp.storage.staging import check_destination, staged

PICTURE_FORMATS = (".png", ".pdf", ".svg", ".jpg")


# The options that name a variable, as the accessor does.
LAYERS = ("background", "regions", "groups")


def say(topic: str, text: str) -> None:
    """One line of the summary."""
    tqdm.write(f"{topic:<9}{one_line(text)}")


def check_picture(path: str, overwrite: bool) -> None:
    """Refuse a picture that could not be made, before any work is done."""
    require_matplotlib()
    check_destination(path, PICTURE_FORMATS, overwrite)


def save_picture(figure: Any, path: str, overwrite: bool) -> None:
    """Write a figure and let go of it."""
    from matplotlib import pyplot

    with staged(path, overwrite) as temporary:
        figure.savefig(temporary, dpi=120)
    pyplot.close(figure)
    say("wrote", path)


@dataclass(frozen=True)
class Run:
    """One command's options, by their names in Click, and its reader."""

    settings: Mapping[str, Any]
    reader: Reader
    has_cluster: bool

    def __getitem__(self, name: str) -> Any:
        return self.settings.get(name)

    def model_options(self) -> dict[str, Any]:
        """The options of learning and fitting that were given, as the accessor names them."""
        options = {name: self[name] for name in STAGES if self[name] not in (None, ()) and name not in LAYERS}
        if lengths := self["length_scale"]:
            options["length_scale"] = list(lengths) if len(lengths) > 1 else lengths[0]
        return {**options, "trend": None if self["trend"] == "none" else self["trend"]}


def _check_memory_limit(limit: str | None) -> None:
    try:
        if limit is None or parse_bytes(limit) > 0:
            return
    except ValueError:
        pass
    raise InputError(f"--memory-limit must be a size such as 4GB; received {limit!r}.")


def _connect(stack: ExitStack, scheduler: str | None, workers: int | None, memory_limit: str | None) -> None:
    from distributed import Client, LocalCluster

    if scheduler and workers:
        raise InputError("--scheduler joins a cluster and --workers starts one, so give only one of them.")
    if workers:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        stack.enter_context(keeping_restarted_workers(client))
    else:
        try:
            client = stack.enter_context(Client(scheduler))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from error
    say("cluster", f"{len(client.nthreads())} worker(s), dashboard at {client.dashboard_link}")


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Show each warning once, on one line."""
    shown = set()

    def show(message: Warning | str, *_where: Any, **_more: Any) -> None:
        if (text := one_line(str(message))) not in shown:
            shown.add(text)
            with tqdm.external_write_mode():
                click.echo(f"{'note':<9}{text}", err=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", module="dnsgp")
        warnings.showwarning = show
        yield


def _remove_if_empty(folder: str) -> None:
    if os.path.isdir(folder) and not os.listdir(folder):
        os.rmdir(folder)


def _shared_folder(settings: Mapping[str, Any], stack: ExitStack) -> str | None:
    """Where a large table is spooled for workers to read: in a local --store, else in Dask's temporary directory."""
    store = settings.get("store")
    folder = store if store and is_local(store) else dask.config.get("temporary-directory", None)
    if folder and not os.path.isdir(folder := normalise_url(folder)):
        os.makedirs(folder, exist_ok=True)
        stack.callback(_remove_if_empty, folder)
    return folder


@contextmanager
def start(settings: Mapping[str, Any]) -> Iterator[Run]:
    """Set up a command, and clear up after it."""
    # No window, and no search for a display.
    os.environ.setdefault("MPLBACKEND", "agg")
    _check_memory_limit(settings["memory_limit"])
    if settings.get("plot"):
        check_picture(settings["plot"], settings["overwrite"])
    options = ReadOptions(
        settings["encoding"],
        settings["separator"],
        {"point": ".", "comma": ",", None: None}[settings["decimal"]],
        settings["date_order"],
        tuple(word.lower() for word in settings["missing"]),
        settings["skip_bad_rows"],
    )
    with ExitStack() as stack:
        stack.enter_context(warnings_as_notes())
        folder = _shared_folder(settings, stack)
        scratch = os.path.abspath(stack.enter_context(tempfile.TemporaryDirectory(prefix="dnsgp-tables-", dir=folder)))
        has_cluster = bool(settings["scheduler"] or settings["workers"])
        if has_cluster:
            _connect(stack, settings["scheduler"], settings["workers"], settings["memory_limit"])
        numbers = [
            *settings.get("value", ()),
            *settings.get("covariate", ()),
            *map(settings.get, ("noise", "where", "background")),
        ]
        yield Run(settings, Reader(options, scratch, [name for name in numbers if name]), has_cluster)
