"""Make a Recording of an xarray object, such as a netCDF file gives."""

from typing import Any

from stancorr.inputs.metadata import reconcile
from stancorr.inputs.names import listing
from stancorr.inputs.recording import Recording

from .axes import AXES, arrange, axis_of
from .table.roles import role


def from_xarray(
    array: Any, variable: str | None = None, times: Any = None, condition: str | None = None
) -> Recording:
    """Dimensions are found by name, in any order; one unknown name is found by elimination."""
    if hasattr(array, "data_vars"):
        array = _data_array(array, variable)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"the DataArray must have dimensions time, channel and optionally trial, but has "
            f"{array.dims}"
        )
    if array.dims == tuple(f"dim_{index}" for index in range(array.ndim)):
        axes = list(AXES[-array.ndim :])
    else:
        named = [axis_of(dim) for dim in array.dims]
        spare = [axis for axis in AXES[-array.ndim :] if axis not in named]
        if len(spare) > 1 or len(spare) != named.count(None):
            raise ValueError(
                f"cannot tell the dimensions {array.dims} apart; rename them to "
                f"{listing(AXES[-array.ndim :])}"
            )
        axes = [axis or spare[0] for axis in named]
    dims = dict(zip(axes, array.dims, strict=True))
    own_times, channels = (
        array[dims[axis]].to_numpy() if dims[axis] in array.coords else None for axis in AXES[1:]
    )
    columns = {
        str(name): coordinate.to_numpy()
        for name, coordinate in array.coords.items()
        if coordinate.dims == (dims.get("trial"),)
        and (name != dims.get("trial") or role(name) == "block")
        and not isinstance(coordinate.to_numpy()[0], tuple)  # a MultiIndex; its levels follow
    }
    for name, coordinate in array.coords.items():
        if not coordinate.dims and role(name) == "block":
            columns[str(name)] = [coordinate.item()] * array.sizes.get(dims.get("trial"), 1)
    named_so = [name for name in columns if role(name) == "condition"]
    own = columns.pop(named_so[0]) if named_so and condition is None else None
    y = arrange(array.to_numpy(), axes)
    times = own_times if times is None else times
    return Recording(y, times, channels, *reconcile(own, columns, condition))


def _data_array(dataset: Any, variable: str | None) -> Any:
    per_trial = [n for n in dataset if [axis_of(dim) for dim in dataset[n].dims] == ["trial"]]
    dataset = dataset.set_coords(per_trial + [n for n in dataset if role(n) == "condition"])
    names = list(dataset.data_vars)
    if variable is not None:
        if variable not in names:
            raise ValueError(f"there is no variable {variable!r}; there are {listing(names)}")
        return dataset[variable]
    if not any(axis_of(dim) == "channel" for dim in dataset.dims) and len(names) > 1:
        return dataset.to_dataarray("channel")
    names = [name for name in names if dataset[name].ndim > 1]
    if len(names) != 1:
        raise ValueError(f"the Dataset must have one variable of data, but has {listing(names)}")
    return dataset[names[0]]
