"""Calls from compiled code to a log density in a C library, by its address."""

import math
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from stancorr.jit import kernel
from stancorr.types import Array

from .scan import Density

Addresses = tuple[int, int, int]


class CompiledDensity(Density, Protocol):
    """A density with the addresses of its value function, its gradient function and its model.

    The functions are ``int f(model, bool, bool, position, value, [gradient,] char **message)``,
    and return 0 on success. Both flags are passed as true, and the message as null.
    """

    addresses: Addresses


def _build_call(typing_context: Any, address: Any, model: Any, buffers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, flag = ir.IntType(8).as_pointer(), ir.Constant(ir.IntType(32), 1)
        arrays = [
            context.make_array(kind)(context, builder, builder.extract_value(arguments[2], k))
            for k, kind in enumerate(buffers)
        ]
        values = [builder.inttoptr(arguments[1], pointer), flag, flag]
        values += [builder.bitcast(array.data, pointer) for array in arrays]
        values.append(ir.Constant(pointer, None))
        function = ir.FunctionType(ir.IntType(32), [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    if any(kind.dtype != types.float64 or kind.layout != "C" for kind in buffers):
        raise TypeError("A C function needs contiguous arrays of doubles.")
    return types.int32(address, model, buffers), generate


_call: Any = intrinsic(_build_call)


@kernel
def value_at(addresses: Addresses, position: Array) -> float:
    """The log density, or -inf where it is rejected or not finite."""
    value = np.empty(1)
    failed = _call(addresses[0], addresses[2], (position, value))
    return value[0] if not failed and math.isfinite(value[0]) else -math.inf


@kernel
def gradient_at(addresses: Addresses, position: Array, out: Array) -> float:
    """As `value_at`, and write the gradient to ``out``."""
    value = np.empty(1)
    failed = _call(addresses[1], addresses[2], (position, value, out))
    return value[0] if not failed and math.isfinite(value[0]) else -math.inf
