"""Arrays as compiled code reads them fastest: an address and a shape, and nothing else.

A kernel turns a C-contiguous array into a view with `numbers` or `vectors`. A view has ``len``,
and takes whole-number indices that are not negative. Fewer indices than axes give another view.
"""

import math
import operator
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from stancorr.types import Array

from .lanes import WIDTH, lanes_type

# An array whose last axis is a multiple of WIDTH long, and which compiled code reads as lanes.
Vectors = Annotated[Array, "lanes"]
_INDICES = types.Integer, types.BaseTuple


def whole(size: int) -> int:
    """The least multiple of WIDTH that holds ``size`` numbers."""
    return -(-size // WIDTH) * WIDTH


def zeros(*shape: int) -> Vectors:
    """An array that starts on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + WIDTH)
    start = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[start : start + math.prod(shape)].reshape(shape)


def padded(values: Array, fill: float = 0.0) -> Vectors:
    """A copy with its last axis filled up to `whole` vectors."""
    out = zeros(*values.shape[:-1], whole(values.shape[-1]))
    out[..., : values.shape[-1]], out[..., values.shape[-1] :] = values, fill
    return out


class ViewType(types.Type):
    def __init__(self, dtype: types.Type, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View({dtype}, {ndim})")

    def indexed(self, index: types.Type) -> types.Type | None:
        parts: Any = index if isinstance(index, types.BaseTuple) else [index]
        if len(parts) > self.ndim or not all(isinstance(k, types.Integer) for k in parts):
            return None
        left = self.ndim - len(parts)
        return ViewType(self.dtype, left) if left else self.dtype


@register_model(ViewType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        sizes = [(f"size{axis}", types.intp) for axis in range(kind.ndim)]
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), *sizes])


def make_view(context: Any, builder: Any, kind: ViewType, data: Any, shape: list[Any]) -> Any:
    layout = context.get_value_type(kind)
    view = builder.insert_value(layout(ir.Undefined), builder.bitcast(data, layout.elements[0]), 0)
    for axis, size in enumerate(shape):
        view = builder.insert_value(view, size, axis + 1)
    return view


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """The address that an index points at, and the shape that lies there."""
    (kind, index_kind, *_), (view, index, *_) = signature.args, arguments
    given = [(index, index_kind)]
    if isinstance(index_kind, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, index), signature.args[1], strict=True))
    offset, *rest = (context.cast(builder, *part, types.intp) for part in given)
    sizes = [builder.extract_value(view, axis + 1) for axis in range(1, kind.ndim)]
    for axis, size in enumerate(sizes):
        offset = builder.mul(offset, size, flags=["nsw"])
        if axis < len(rest):
            offset = builder.add(offset, rest[axis], flags=["nsw"])
    return builder.gep(builder.extract_value(view, 0), [offset], inbounds=True), sizes[len(rest) :]


def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, shape = _locate(context, builder, signature, arguments)
    if shape:
        return make_view(context, builder, signature.return_type, address, shape)
    return builder.load(address, align=8)


def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _locate(context, builder, signature, arguments)[0], align=8)
    return context.get_dummy_value()


def _type_get(view: Any, index: Any) -> Any:
    return view.indexed(index) if isinstance(view, ViewType) else None


def _type_set(view: Any, index: Any, value: Any) -> Any:
    return types.none if isinstance(view, ViewType) and view.indexed(index) == view.dtype else None


def _type_len(view: Any) -> Any:
    return types.intp if isinstance(view, ViewType) else None


type_callable(operator.getitem)(lambda context: _type_get)
type_callable(operator.setitem)(lambda context: _type_set)
type_callable(len)(lambda context: _type_len)
lower_builtin(len, ViewType)(lambda context, builder, _, given: builder.extract_value(given[0], 1))
for _index in _INDICES:
    lower_builtin(operator.getitem, ViewType, _index)(_get)
    lower_builtin(operator.setitem, ViewType, _index, types.Any)(_set)


def _conversion(source: Any, dtype: types.Type) -> Any:
    if isinstance(source, types.Array) and source.layout != "C":
        raise TypeError("A kernel needs C-contiguous arrays.")
    target = ViewType(dtype, source.ndim)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(source, ViewType):
            data, *shape = (builder.extract_value(arguments[0], k) for k in range(source.ndim + 1))
        else:
            array = context.make_array(source)(context, builder, arguments[0])
            data, shape = array.data, list(cgutils.unpack_tuple(builder, array.shape))
        if (source.dtype == lanes_type) != (dtype == lanes_type):
            scale = builder.udiv if dtype == lanes_type else builder.mul
            shape[-1] = scale(shape[-1], shape[-1].type(WIDTH))
        return make_view(context, builder, target, data, shape)

    return target(source), generate


def _numbers(typing_context: Any, source: Any) -> Any:
    return _conversion(source, types.float64 if source.dtype == lanes_type else source.dtype)


def _vectors(typing_context: Any, source: Any) -> Any:
    return _conversion(source, lanes_type) if source.dtype == types.float64 else None


numbers: Any = intrinsic(_numbers)
vectors: Any = intrinsic(_vectors)
