"""Progress bars for a terminal or a notebook."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

# None shows bars only where someone is watching, and only for stages that take a while.
_setting: ContextVar[bool | None] = ContextVar("progress", default=None)


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Turn bars on or off within the block; None leaves the choice as it is."""
    token = _setting.set(_setting.get() if progress is None else progress)
    try:
        yield
    finally:
        _setting.reset(token)


@contextlib.contextmanager
def bar(stage: str, total: int | None) -> Iterator[Any]:
    """A tqdm bar of ``total`` steps (None if unknown), or None when there is nothing to show."""
    setting = _setting.get()
    if total == 0 or not (_is_interactive() if setting is None else setting):
        yield None
        return
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm falls back to text and says so.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    with tqdm(desc=stage, total=total, leave=False, delay=0 if setting else 0.5, unit="step") as shown:
        yield shown
