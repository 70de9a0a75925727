"""Eight doubles that compiled code treats as one number.

A loop that is written on lanes keeps its sums in registers, and leaves the compiler nothing to
vectorise, so it both runs and compiles several times faster than a loop over single numbers.
Lanes take ``+ - * /`` with each other and with numbers. A comparison gives 1.0 or 0.0 in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

WIDTH = 8
VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_NUMBERS = types.Float, types.Integer, types.Boolean
_ARITHMETIC = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
    "==": (operator.eq,),
    ">": (operator.gt,),
}

Lanes = Any


class LanesType(types.Type):
    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        """So that a sum of lanes may start as 0.0."""
        return self if isinstance(other, _NUMBERS) else None


lanes_type = LanesType("Lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


def _spread(context: Any, builder: Any, source: types.Type, target: types.Type, value: Any) -> Any:
    number, zero = context.cast(builder, value, source, types.float64), ir.IntType(32)(0)
    first = builder.insert_element(VECTOR(ir.Undefined), number, zero)
    return builder.shuffle_vector(first, first, ir.VectorType(zero.type, WIDTH)(None))


def _define(function: Callable[..., Any], instruction: str) -> None:
    def typer(first: types.Type, second: types.Type) -> types.Type | None:
        known = all(isinstance(kind, (LanesType, *_NUMBERS)) for kind in (first, second))
        return lanes_type if known and lanes_type in (first, second) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (
            context.cast(builder, value, kind, lanes_type)
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        if instruction.isalpha():
            return getattr(builder, instruction)(first, second)
        holds = builder.fcmp_ordered(instruction, first, second)
        return builder.select(holds, VECTOR([1.0] * WIDTH), VECTOR(None))

    type_callable(function)(lambda context: typer)
    lower_builtin(function, LanesType, LanesType)(lower)
    for number in _NUMBERS:
        lower_builtin(function, LanesType, number)(lower)
        lower_builtin(function, number, LanesType)(lower)


for _number in (*_NUMBERS, types.IntegerLiteral):
    lower_cast(_number, LanesType)(_spread)
for _instruction, _functions in _ARITHMETIC.items():
    for _function in _functions:
        _define(_function, _instruction)


def _total(typing_context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (part,), size = arguments, WIDTH
        while size := size // 2:
            halves = (
                ir.VectorType(ir.IntType(32), size)(list(range(start, start + size)))
                for start in (0, size)
            )
            part = builder.fadd(*(builder.shuffle_vector(part, part, half) for half in halves))
        return builder.extract_element(part, ir.IntType(32)(0))

    return types.float64(lanes_type), generate


def _sqrt(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(VECTOR, [VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return lanes_type(lanes_type), generate


def _split(typing_context: Any, value: Any) -> Any:
    """(m, e) with value = m × 2^e and 1 ≤ m < 2. m is NaN unless 0 < value < ∞."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def each(number: int) -> ir.Constant:
            return _BITS([number] * WIDTH)

        bits = builder.bitcast(arguments[0], _BITS)
        fraction = builder.or_(builder.and_(bits, each(2**52 - 1)), each(1023 << 52))
        biased = builder.lshr(bits, each(52))
        usual = builder.icmp_unsigned("<", builder.sub(biased, each(1)), each(2046))
        mantissa = builder.bitcast(builder.select(usual, fraction, each(-1)), VECTOR)
        small = builder.trunc(builder.sub(biased, each(1023)), ir.VectorType(ir.IntType(32), WIDTH))
        parts = mantissa, builder.sitofp(small, VECTOR)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(lanes_type, 2)(lanes_type), generate


total: Any = intrinsic(_total)
sqrt: Any = intrinsic(_sqrt)
split: Any = intrinsic(_split)
