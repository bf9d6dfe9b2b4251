"""Where a job keeps its arrays, and the record of finished stages that lets it resume."""

import contextlib
import json
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dnsgp.engine.cache import Cache
from dnsgp.engine.context import chosen_workers
from dnsgp.engine.graph import Node
from dnsgp.engine.runtime import Resources, active_client, compute
from dnsgp.engine.store import MemoryStore, Store, ZarrStore, normalise_url, unique
from dnsgp.errors import StoreError

FORMAT, VERSION = "dnsgp-workspace", 5

_lock = threading.RLock()


def _sees(store: ZarrStore, key: str) -> bool:
    try:
        return store.get(key).size == 1
    except StoreError:
        return False


def check_shared(store: ZarrStore) -> None:
    """Refuse a store that one of the job's workers cannot read."""
    if (client := active_client()) is None:
        return
    key = unique("probe")
    store.put(key, np.ones(1))
    try:
        replies = client.run(_sees, store, key, workers=list(chosen_workers(client)), on_error="ignore")
    finally:
        store.delete(key)
    if blind := [worker for worker, sees in replies.items() if not sees]:
        which = "No store was given, and the temporary one" if store.is_temporary else "The store"
        raise StoreError(
            f"{which} at {store.url} is not shared with {len(blind)} worker(s), such as {blind[0]}. "
            "Pass store= a path or URL that the client and every worker can read and write."
        )


def is_shared(store: Store) -> bool:
    """Whether tasks on any worker can write to ``store``."""
    try:
        if isinstance(store, ZarrStore):
            check_shared(store)
    except StoreError:
        return False
    return not store.in_memory


def stored_part(url: Any, name: str) -> dict[str, Any]:
    """The ``"identity"`` or the ``"stages"`` of the job in a user's store; empty if there is none."""
    part = (ZarrStore(normalise_url(url)).read_attributes() or {}).get(name)
    return part if isinstance(part, dict) else {}


def _open(url: str, identity: dict[str, Any]) -> tuple[ZarrStore, dict[str, Any]]:
    """The user's store and its record, if it is empty or holds this very job."""
    store = ZarrStore(url)
    store.check_writable()
    if not (record := store.read_attributes()):
        if not store.keys():
            if record is not None and store.read_attributes() == {}:
                store.delete("zarr.json")  # An empty group that the user made.
            begun = {"format": FORMAT, "version": VERSION, "claim": uuid.uuid4().hex}
            store.create_group(begun | {"identity": identity, "stages": {}})
        # Another process may have been quicker.
        record = store.read_attributes()
    remedy = "Nothing in it was changed. Give another store, or delete this one yourself."
    if not record or record.get("format") != FORMAT:
        raise StoreError(f"The store {url} holds files that are not dnsgp's working data. {remedy}")
    if record.get("version") not in range(1, VERSION + 1):
        raise StoreError(
            f"The store {url} has format version {record.get('version')}, and this dnsgp reads up to {VERSION}. "
            f"Upgrade dnsgp to resume from it. {remedy}"
        )
    if different := [name for name in identity if record["identity"].get(name) != identity[name]]:
        raise StoreError(f"The store {url} belongs to another job: it differs in {', '.join(different)}. {remedy}")
    # Arrays of versions 1 to 3 carry no claim, so a store that they began goes on without one.
    return ZarrStore(url, record.get("claim")), {**record, "version": VERSION}


class Workspace:
    """A job's store, cache and resources. Copies go to workers with the tasks.

    Parameters
    ----------
    store : MemoryStore or ZarrStore
    record : dict, optional
        The attributes of a user's store, whose ``stages`` are saved as they finish.
    """

    def __init__(self, store: Store, resources: Resources, record: dict[str, Any] | None = None) -> None:
        self.store, self.resources, self._record = store, resources, record
        self.cache = Cache(resources.cache_bytes)
        self._disk = store if isinstance(store, ZarrStore) else None

    @classmethod
    def open(cls, url: Any, identity: dict[str, Any], resources: Resources, size: float | None) -> "Workspace":
        """The workspace at ``url``, else in memory, else in a temporary store.

        Parameters
        ----------
        identity : dict
            What makes the job this job. A store with another identity is refused.
        size : float or None
            The bytes that tasks will write, or None if only the client writes.
        """
        if url is not None:
            store, record = _open(normalise_url(url), json.loads(json.dumps(identity)))
            if size is not None:
                check_shared(store)
            return cls(store, resources, record)
        fits = size is None or (active_client() is None and size < 0.25 * resources.usable)
        return cls(MemoryStore() if fits else shared_temporary(), resources)

    @property
    def resumable(self) -> bool:
        return self._record is not None

    def disk(self) -> ZarrStore:
        """A store for what must not stay in memory."""
        with _lock:
            if self._disk is None:
                self._disk = shared_temporary()
            return self._disk

    def recall(self, stage: str) -> Any:
        """What `remember` noted for a stage of this job in an earlier run, or None."""
        return self._record["stages"].get(stage) if self._record else None

    def remember(self, stage: str, result: Any) -> None:
        """Note that a stage's arrays are complete, with a result that JSON can hold."""
        if self._record and isinstance(self.store, ZarrStore):
            with _lock:
                self.store.check_claim()
                self._record["stages"][stage] = result
                self.store.write_attributes(self._record)

    def once(self, stage: str, run: Callable[[], Any]) -> Any:
        """The result of ``run``, unless an earlier run finished the stage."""
        result = self.recall(stage)
        if result is None:
            result = run()
            self.remember(stage, result)
        return result

    def delete(self, *prefixes: str) -> None:
        """Remove the arrays whose keys start with any of ``prefixes``."""
        self.store.delete(*[key for key in self.store.keys() if key.startswith(prefixes)])  # noqa: SIM118

    def put_version(self, name: str, number: int, tile: int, array: np.ndarray) -> None:
        """Store an iterate. The process that made it keeps it too, in place of the one before."""
        self.store.put_object(f"{name}{number}.{tile}", array)
        if not self.store.in_memory:
            self.cache.offer((name, tile), (number, array), array.nbytes)

    def get_version(self, name: str, number: int, tile: int) -> np.ndarray:
        held, array = self.cache.find((name, tile)) or (None, np.empty(0))
        if held != number:
            array = self.store.get_object(f"{name}{number}.{tile}")
            if not self.store.in_memory:
                self.cache.offer((name, tile), (number, array), array.nbytes)
        return array

    def compute(self, outputs: Sequence[Node], stage: str, watch: Sequence[Node] = ()) -> list[Any]:
        """Run tasks that use this workspace, where they can reach it."""
        return compute(outputs, stage, here=self.store.in_memory, watch=watch)

    def release(self) -> None:
        """Free what this process and the workers keep for the job."""
        self.cache.clear()
        if not self.store.in_memory and (client := active_client()) is not None:
            client.run(Cache.clear, self.cache, workers=list(chosen_workers(client)), on_error="ignore")

    @contextlib.contextmanager
    def discarded_on_error(self) -> Iterator[None]:
        """Remove temporary files at once if the block fails; a traceback would keep them alive."""
        try:
            yield
        except BaseException:
            self.cache.clear()
            if self._disk is not None:
                self._disk.discard()
            raise


def shared_temporary(parent: str | None = None) -> ZarrStore:
    """A temporary store that every worker can see, by default in Dask's temporary directory."""
    store = ZarrStore.temporary(parent)
    try:
        check_shared(store)
    except StoreError:
        store.discard()
        raise
    return store
