"""A vector of 8 doubles for compiled code, which solves 8 locations at once, one in each lane.

Compilers do not vectorize such loops reliably by themselves. This module emits LLVM's portable
<8 x double>, which LLVM splits into whatever the processor has: AVX-512, AVX2, SSE or NEON. Arithmetic and
the functions below take lanes or numbers, and a number counts as the same in every lane.

Memory is reached through pointers, as in C: `p[i]` and `p + i`, with no bounds. They compile much sooner than
arrays do. Whoever calls the compiled loop must hold the array. Only `aligned` can be called from Python.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from parsmenkf.kernels.arrays import Array

WIDTH = 8
Lanes = Any  # these exist only inside compiled code
Vector = Any  # a pointer to lanes
Numbers = Any  # a pointer to the items of an array
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(length: int) -> Array:
    """Return (length, 8) zeros that start on a cache line, as a Vector must."""
    flat = np.zeros((length + 1) * WIDTH)
    return flat[-flat.ctypes.data % 64 // 8 :][: length * WIDTH].reshape(length, WIDTH)


def _address(_: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return (types.CPointer(array.dtype)(array), emit) if array.layout == "C" else None


def _pointing_to(item: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, pointer: (types.CPointer(item)(pointer), emit))


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the arguments as doubles, or all as lanes if the signature has any."""
    operands, wide = [], _LANES in (signature.return_type, *signature.args)
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != _LANES:
            value = context.cast(builder, value, kind, types.float64)
            if wide:
                first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
                everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
                value = builder.shuffle_vector(first, first, everywhere)
        operands.append(value)
    return operands


def _elementwise(build: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, *_operands(context, builder, signature, arguments))

    return (result or (_LANES if _LANES in kinds else types.float64))(*kinds), emit


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
        full_name = f"llvm.{name}.{'v8' * (operands[0].type == _VECTOR)}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), operands)

    return build


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _any(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _define_operator(instruction: str, *symbols: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, signature, arguments)
        return getattr(builder, instruction)(*operands, flags=("contract",))  # allows fused multiply-add

    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(symbol, *kinds)(emit)


address: Callable[[Any], Numbers] = intrinsic(_address)  # of a C-contiguous array
as_vector: Callable[[Numbers], Vector] = _pointing_to(_LANES)
as_numbers: Callable[[Vector], Numbers] = _pointing_to(types.float64)
splat: Callable[[float], Lanes] = intrinsic(lambda _, a: _elementwise(lambda _, a: a, a, result=_LANES))
absolute: Callable[[Lanes], Lanes] = intrinsic(lambda _, a: _elementwise(_llvm("fabs"), a))
sqrt: Callable[[Lanes], Lanes] = intrinsic(lambda _, a: _elementwise(_llvm("sqrt"), a))
exp: Callable[[Lanes], Lanes] = intrinsic(lambda _, a: _elementwise(_llvm("exp"), a))
copysign: Callable[[Lanes, Lanes], Lanes] = intrinsic(lambda _, a, b: _elementwise(_llvm("copysign"), a, b))
# c where a < b, and else d
if_below: Callable[..., Lanes] = intrinsic(lambda _, a, b, c, d: _elementwise(_select, a, b, c, d))
any_below: Callable[..., bool] = intrinsic(lambda _, a, b: _elementwise(_any, a, b, result=types.boolean))
_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
for _symbol in (operator.add, operator.iadd):
    type_callable(_symbol)(lambda _: lambda a, b: a if isinstance(a, types.CPointer) else None)
    lower_builtin(_symbol, types.CPointer, types.Integer)(
        lambda context, builder, signature, arguments: builder.gep(arguments[0], arguments[1:], inbounds=True)
    )
