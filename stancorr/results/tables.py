"""Long tables with a row for each cell of a labelled array."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..engine.scan import Array


def cell_table(labelled: xr.DataArray, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Put the labels of ``labelled`` beside ``columns``, which have its shape less the samples.

    Rows are in C order, and a ``pair`` dimension becomes the two columns ``a`` and ``b``.
    """
    dims = [str(dim) for dim in labelled.dims if dim not in ("chain", "draw")]
    places = np.indices([labelled.sizes[dim] for dim in dims])
    table = {}
    for dim, place in zip(dims, places, strict=True):
        for name in ("a", "b") if dim == "pair" else (dim,):
            table[name] = labelled[name].values[place.ravel()]
    return pd.DataFrame(table | {name: np.ravel(values) for name, values in columns.items()})
