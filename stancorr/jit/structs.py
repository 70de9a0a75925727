"""Dataclasses that reach a kernel as one address, however many arrays they hold."""

import dataclasses
import hashlib
from functools import cache, cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from .lanes import WIDTH, lanes_type
from .views import Vectors, ViewType, make_view

_WORD = ir.IntType(64)


class Constant(int):
    """A field of this type is compiled into the kernels, anew for each value that it takes."""


class Struct:
    """The base of frozen dataclasses of arrays, numbers and other structs.

    In a kernel an array is a view, of lanes if it is annotated as `Vectors`. A kernel may write to
    the arrays, but not to the fields.
    """

    def __getstate__(self) -> dict[str, Any]:
        """Addresses mean nothing to another process."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @cached_property
    def _packed(self) -> tuple["StructType", Any]:
        fields: list[tuple[str, Any, int]] = []
        words: list[int] = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            kind, packed = _pack(getattr(self, field.name), field.type is Vectors)
            fields.append((field.name, kind, len(words)))
            words += packed
        return _made(StructType, type(self).__name__, tuple(fields)), np.array(words, np.int64)

    @cached_property
    def _numba_type_(self) -> "StructType":
        return self._packed[0]

    @cached_property
    def _address(self) -> int:
        return self._packed[1].ctypes.data


@cache
def _made(kind: type, *parts: Any) -> Any:
    """Making a type takes far longer than finding it again."""
    return kind(*parts)


def _pack(value: Any, as_lanes: bool) -> tuple[Any, list[int]]:
    if isinstance(value, Struct):
        return value._numba_type_, [value._address]
    if isinstance(value, Constant):
        return int(value), []
    if isinstance(value, float):
        return types.float64, [int(np.float64(value).view(np.int64))]
    if not isinstance(value, np.ndarray):
        return types.int64, [int(value)]
    if not value.flags.c_contiguous or value.dtype not in (np.float64, np.int64):
        raise TypeError("A struct holds C-contiguous arrays of float64 or int64.")
    *shape, last = value.shape
    if as_lanes and (last % WIDTH or value.dtype != np.float64):
        raise TypeError(f"Vectors are float64, and a multiple of {WIDTH} long.")
    dtype, last = (lanes_type, last // WIDTH) if as_lanes else (from_dtype(value.dtype), last)
    return _made(ViewType, dtype, value.ndim), [value.ctypes.data, *shape, last]


class StructType(types.Type):
    """Each field is its name, its type or constant value, and its first word in the table."""

    def __init__(self, name: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = {field[0]: field[1:] for field in fields}
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


@register_model(StructType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:  # type: ignore[override]
        kind = struct.fields.get(name, (None,))[0]
        return types.int64 if isinstance(kind, int) else kind


@lower_getattr_generic(StructType)
def _read(context: Any, builder: Any, struct: StructType, table: Any, name: str) -> Any:
    kind, start = struct.fields[name]

    def word(k: int, wanted: ir.Type) -> Any:
        address = builder.gep(table, [_WORD(start + k)], inbounds=True)
        value = builder.load(builder.bitcast(address, wanted.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, int):
        return _WORD(kind)
    if isinstance(kind, ViewType):
        shape = [word(axis + 1, _WORD) for axis in range(kind.ndim)]
        return make_view(context, builder, kind, word(0, _WORD.as_pointer()), shape)
    return word(0, context.get_value_type(kind))


@unbox(StructType)
def _unbox(kind: StructType, struct: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(struct, "_address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(table)
