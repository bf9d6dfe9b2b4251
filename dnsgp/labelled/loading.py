"""``dnsgp.load``."""

import os
from typing import Any

import numpy as np

from dnsgp.labelled import saving
from dnsgp.labelled.model import Model, fitting_for
from dnsgp.model.posterior import Posterior


def load(
    path: str | os.PathLike[str], *, store: Any = None, memory_limit: str | int | None = None, **fields: Any
) -> Posterior | Model:
    """Read a saved model. Nothing in it is run as code.

    Parameters
    ----------
    path : str or path
        A Zarr store, local or at an fsspec URL.
    store : str or path, optional
        A path or URL that every worker can reach, for a large model's working copy. By default that is in
        Dask's temporary directory. It is removed with the model.
    memory_limit : str or int, optional
        For each worker. By default, what the workers or the machine have.
    **fields
        Any function given as ``length_scale``, ``amplitude``, ``warp`` or ``noise_std``, since code is never saved.
        If several terms of a sum have one, give a list of them.

    Returns
    -------
    Posterior or Model
        Whichever was saved: the result of ``gp.fit`` or of ``da.dnsgp.fit``. Both have ``predict``.
    """
    posteriors, labels = saving.read(os.fspath(path), store=store, memory_limit=memory_limit, **fields)
    if labels is None:
        return posteriors[0]
    records = [posterior.attrs[saving.LABELS] for posterior in posteriors]
    layers = [saving.layer_from_json(record) for record in records[0].get("covariates", ())]
    fitting = fitting_for(posteriors[0].gp, labels, layers, {}, records[0].get("period"))
    pairs = zip(records, posteriors, strict=True)
    groups = [saving.group_from_json(own, one._with_calendars(fitting.calendars), len(layers)) for own, one in pairs]
    return Model(fitting, labels, groups=groups, saved_extent=np.array(records[0]["extent"]), layers=layers)
