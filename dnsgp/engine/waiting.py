"""Jobs that lack workers. Dask waits for those in silence, and for ever."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator
from typing import Any

import dask

from dnsgp.engine.context import chosen_workers
from dnsgp.errors import warn

# Seconds between two looks at the cluster. A nanny replaces a killed worker well within one such spell.
PATIENCE = 20.0
_LOST_WORKER, _DASKS_DEFAULT = "distributed.deploy.lost-worker-timeout", "15s"
_setting = threading.Lock()


def wait_for_a_worker(client: Any) -> None:
    warn(
        "The cluster has no workers yet for this job. Waiting for the first, whose memory sizes the job. "
        "To plan without waiting, pass memory_limit."
    )
    # An adaptive cluster starts a worker only for a task.
    client.submit(lambda: None, pure=False).result()


def _watch(client: Any, done: threading.Event) -> None:
    looks = 0
    while looks < 2:
        if done.wait(PATIENCE) or client.status != "running":
            return
        try:
            looks = 0 if chosen_workers(client) else looks + 1
        except Exception:
            # The client has closed or lost its scheduler, which the job itself will report.
            return
    warn(
        f"The cluster has had no worker for {PATIENCE:g} seconds or more, and the job is waiting for one. It goes on "
        "as soon as one joins. If none is queued, scale the cluster up from elsewhere, or interrupt and start a new "
        "one; a fit with a store resumes.",
        RuntimeWarning,
    )


def keeping_restarted_workers(client: Any) -> contextlib.AbstractContextManager[Any]:
    """Stop a LocalCluster from giving up a worker that is killed twice, unless the user has set its timeout.

    The cluster looks for a lost worker once, after that timeout. If the worker is then restarting again, it is closed
    for good.
    """
    from distributed import LocalCluster

    with _setting:
        is_at_risk = isinstance(client.cluster, LocalCluster) and dask.config.get(_LOST_WORKER) == _DASKS_DEFAULT
        return dask.config.set({_LOST_WORKER: "1h"}) if is_at_risk else contextlib.nullcontext()


@contextlib.contextmanager
def watching_for_workers(client: Any) -> Iterator[None]:
    """Warn if the workers are gone while this waits. It is no error, since a batch queue may send more in hours."""
    done = threading.Event()
    # The context holds the annotations that choose the job's workers.
    context = contextvars.copy_context()
    threading.Thread(target=context.run, args=(_watch, client, done), name="dnsgp-watch", daemon=True).start()
    try:
        with keeping_restarted_workers(client):
            yield
    finally:
        done.set()
