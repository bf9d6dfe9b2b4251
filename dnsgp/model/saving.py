"""Loading a saved model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dnsgp.engine.store import ZarrStore, normalise_url
from dnsgp.errors import StoreError
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess
from dnsgp.storage import models
from dnsgp.storage.archive import FORMAT, open_archive


def is_model(path: Any) -> bool:
    """Whether ``path`` holds a saved model, of any version."""
    try:
        return (ZarrStore(normalise_url(path, "path")).read_attributes() or {}).get("format") == FORMAT
    except StoreError:
        return False


def load(
    path: Any,
    *,
    store: Any = None,
    memory_limit: str | int | None = None,
    **functions: Callable[[np.ndarray], np.ndarray] | None,
) -> Posterior:
    """Read a model written by `Posterior.save`. Every checksum is verified, and no code is run from it.

    Parameters
    ----------
    path : str or path
        A path or fsspec URL.
    store, memory_limit
        As for `dnsgp.load`.
    **functions
        Any Python function that the model was made with. It is checked against saved values.

    Returns
    -------
    Posterior
    """
    arrays, record = open_archive(path)
    try:
        gp = GaussianProcess(**models.read_prior(record["prior"], arrays, functions))
        posterior = Posterior._from_record(
            gp, record, arrays, None if store is None else normalise_url(store), memory_limit
        )
    except KeyError as error:
        raise StoreError(
            f"The model at {path} lacks or does not know the entry {error}. Upgrade dnsgp, or save it again."
        ) from error
    # Made now, so that predicting at Dask targets computes nothing.
    if not posterior._placement.must_travel():
        posterior._solution.mean(np.eye(len(posterior._solution.gram)))
    return posterior
