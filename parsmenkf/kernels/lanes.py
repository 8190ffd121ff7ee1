"""A vector of 8 doubles for compiled code, which solves 8 locations at once, one in each lane.

Compilers do not vectorize such loops reliably by themselves. This module is our only use of numba's
low-level interface. It emits LLVM's portable <8 x double>, which LLVM splits into whatever the processor
has: AVX-512, AVX2, SSE or NEON. `load`, `store` and `splat_at` index a C-contiguous float64 array as if
it were flat, the first two in steps of 8, and check no bounds. None of them can be called from Python.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
Lanes = Any  # exists only inside compiled code
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, item: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, item.as_pointer()), [arguments[1]], inbounds=True)


def _repeat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=8)

    return (_LANES(array, types.intp), emit) if _is_flat(array) else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _VECTOR), align=8)

    return (types.void(array, types.intp, _LANES), emit) if _is_flat(array) else None


def _splat_at(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(
            builder, builder.load(_address(context, builder, signature, arguments, ir.DoubleType()))
        )

    return (_LANES(array, types.intp), emit) if _is_flat(array) else None


def _splat(_: Any, number: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, arguments: _repeat(
        builder, arguments[0]
    )


def _call_llvm(name: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64"), arguments
        )

    return emit


def _define_operator(instruction: str, *operators: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))  # allows fused multiply-add

    compute = intrinsic(lambda _, a, b: (_LANES(_LANES, _LANES), emit))
    for symbol in operators:
        overload(symbol)(lambda a, b: (lambda a, b: compute(a, b)) if a == b == _LANES else None)


load: Callable[[Any, int], Lanes] = intrinsic(_load)
store: Callable[[Any, int, Lanes], None] = intrinsic(_store)
splat: Callable[[float], Lanes] = intrinsic(_splat)  # one number in every lane
splat_at: Callable[[Any, int], Lanes] = intrinsic(_splat_at)
sqrt: Callable[[Lanes], Lanes] = intrinsic(lambda _, a: (_LANES(_LANES), _call_llvm("sqrt")))
copysign: Callable[[Lanes, Lanes], Lanes] = intrinsic(
    lambda _, a, b: (_LANES(_LANES, _LANES), _call_llvm("copysign"))
)
_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
