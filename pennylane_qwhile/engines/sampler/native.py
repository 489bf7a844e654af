"""What the compiled code needs beyond Numba's Python: raw memory and vector registers.

Raw addresses spare the inner loops all reference counting and keep the compilation short.
Explicit vectors work on any processor, as LLVM cuts them to the width that it has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ...language import FUNCTIONS
from .layout import ARITHMETIC, INSTRUCTION, LANES, MACHINE, OPERATOR, TRAJECTORY

# What stands for these in compiled code has no Python type.
Block: TypeAlias = Any
Record: TypeAlias = Any

compiled = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = numba.njit(error_model="numpy", inline="always")


class _BlockType(types.Type):
    """Eight complex amplitudes: their real parts, then their imaginary parts."""


_BLOCK, _INT, _REAL = _BlockType("AmplitudeBlock"), types.int64, types.float64
_VECTOR = ir.VectorType(ir.DoubleType(), 2 * LANES)
_INDICES = ir.VectorType(ir.IntType(32), 2 * LANES)
_LOW, _HIGH = list(range(LANES)), list(range(LANES, 2 * LANES))
_FUSED = ("contract",)


@register_model(_BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block_type: Any) -> None:
        super().__init__(manager, block_type, _VECTOR)


def _primitive(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function that emits LLVM code into one that compiled code can call."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            result = emit(builder, *args)
            return context.get_dummy_value() if signature.return_type == types.void else result

        # Numba reads the number of arguments off the typing function.
        typers = (
            lambda context: (signature, generate),
            lambda context, a: (signature, generate),
            lambda context, a, b: (signature, generate),
            lambda context, a, b, c: (signature, generate),
        )
        return intrinsic(typers[len(signature.args)])

    return decorate


def _view(kind: Any) -> Any:
    """A function from an address to the array or record that lies there."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return intrinsic(lambda context, address: (kind(_INT), generate))


integers, reals = _view(types.CPointer(_INT)), _view(types.CPointer(_REAL))
instruction_at, machine_at, operator_at, trajectory_at = (
    _view(numba.from_dtype(record)) for record in (INSTRUCTION, MACHINE, OPERATOR, TRAJECTORY)
)


@intrinsic
def operate(typing: Any, code: Any, a: Any, b: Any) -> Any:
    """The operator with this code, by Numba's version of its ufunc. Any other code gives a."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result, done = cgutils.alloca_once_value(builder, args[1]), builder.append_basic_block()
        switch = builder.switch(args[0], done)
        for name, number in ARITHMETIC.items():
            switch.add_case(number, block := builder.append_basic_block())
            builder.position_at_end(block)
            ufunc: Any = FUNCTIONS[name].numpy
            kind = _INT if FUNCTIONS[name].bitwise else _REAL
            operands = [context.cast(builder, x, _REAL, kind) for x in args[1 : 1 + ufunc.nin]]
            # Numba's `np.floor_divide` rounds 1 // 0.1 up to 10. Its operator is like NumPy's.
            function = typing.resolve_value_type(operator.floordiv if name == "//" else ufunc)
            signature = typing.resolve_function_type(function, (kind,) * ufunc.nin, {})
            value = context.get_function(function, signature)(builder, operands)
            builder.store(context.cast(builder, value, signature.return_type, _REAL), result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    return _REAL(_INT, _REAL, _REAL), generate


@_primitive(types.boolean(_INT))
def raised(builder: Any, address: Any) -> Any:
    """Whether a flag is set. Unlike a plain read, this is never moved out of a loop."""
    pointer = builder.inttoptr(address, address.type.as_pointer())
    return builder.icmp_signed("!=", builder.load_atomic(pointer, "monotonic", 8), address.type(0))


@_primitive(_INT(_INT))
def count_bits(builder: Any, mask: Any) -> Any:
    """The number of ones."""
    return builder.ctpop(mask)


@_primitive(_BLOCK())
def zeros(builder: Any) -> Any:
    """A block of zeros."""
    return _VECTOR(None)


@_primitive(_BLOCK(_INT))
def load(builder: Any, address: Any) -> Any:
    """The block at an address."""
    return builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=8)


@_primitive(types.void(_INT, _BLOCK))
def store(builder: Any, address: Any, block: Any) -> None:
    """Put a block at an address."""
    builder.store(block, builder.inttoptr(address, _VECTOR.as_pointer()), align=8)


def _pick(builder: Any, block: Any, order: list[int], other: Any = None) -> Any:
    return builder.shuffle_vector(block, block if other is None else other, _INDICES(order))


def _splat(builder: Any, number: Any) -> Any:
    empty = ir.VectorType(number.type, 2 * LANES)(None)
    return _pick(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * 2 * LANES)


@_primitive(_BLOCK(_REAL, _REAL))
def broadcast(builder: Any, real: Any, imaginary: Any) -> Any:
    """One complex number in every lane."""
    order = _LOW + [2 * LANES + i for i in _LOW]
    return _pick(builder, _splat(builder, real), order, _splat(builder, imaginary))


def _add_product(builder: Any, total: Any, x: Any, y: Any) -> Any:
    return builder.fadd(total, builder.fmul(x, y, flags=_FUSED), flags=_FUSED)


@_primitive(_BLOCK(_BLOCK, _BLOCK, _BLOCK))
def add_real_product(builder: Any, total: Any, factor: Any, block: Any) -> Any:
    """total + Re(factor) * block, lane by lane."""
    return _add_product(builder, total, _pick(builder, factor, _LOW + _LOW), block)


@_primitive(_BLOCK(_BLOCK, _BLOCK, _BLOCK))
def add_product(builder: Any, total: Any, factor: Any, block: Any) -> Any:
    """total + factor * block, lane by lane."""
    total = _add_product(builder, total, _pick(builder, factor, _LOW + _LOW), block)
    signed = _pick(builder, builder.fneg(factor), _HIGH + [2 * LANES + i for i in _HIGH], factor)
    return _add_product(builder, total, signed, _pick(builder, block, _HIGH + _LOW))


@_primitive(_BLOCK(_BLOCK))
def conjugate(builder: Any, block: Any) -> Any:
    """The complex conjugate of each amplitude."""
    return _pick(builder, block, _LOW + [2 * LANES + i for i in _HIGH], builder.fneg(block))


@_primitive(_BLOCK(_BLOCK, _BLOCK))
def add_squares(builder: Any, total: Any, block: Any) -> Any:
    """Add the square of each real and imaginary part."""
    return _add_product(builder, total, block, block)


@_primitive(_BLOCK(_BLOCK, _REAL))
def scaled(builder: Any, block: Any, factor: Any) -> Any:
    """block * factor."""
    return builder.fmul(block, _splat(builder, factor))


def _exchanged(builder: Any, block: Any, bit: int) -> Any:
    return _pick(builder, block, [i ^ bit for i in _LOW + _HIGH])


@_primitive(_BLOCK(_BLOCK, _INT))
def exchange_lanes(builder: Any, block: Any, mask: Any) -> Any:
    """Move lane i to lane i ^ mask. Only the mask's lane bits count."""
    for bit in (1, 2, 4):
        wanted = builder.icmp_signed("!=", builder.and_(mask, mask.type(bit)), mask.type(0))
        block = builder.select(wanted, _exchanged(builder, block, bit), block)
    return block


@_primitive(_BLOCK(_BLOCK, _INT, _INT))
def keep_lanes(builder: Any, block: Any, known: Any, bits: Any) -> Any:
    """Zero the lanes whose number differs from `bits` in a lane bit of `known`."""
    numbers = ir.VectorType(known.type, 2 * LANES)(_LOW + _LOW)
    known = _splat(builder, builder.and_(known, known.type(LANES - 1)))
    differences = builder.and_(builder.xor(numbers, _splat(builder, bits)), known)
    agree = builder.icmp_signed("==", differences, numbers.type(None))
    return builder.select(agree, block, _VECTOR(None))


@_primitive(_REAL(_BLOCK))
def add_up(builder: Any, block: Any) -> Any:
    """The sum of all sixteen parts."""
    for bit in (8, 4, 2, 1):
        block = builder.fadd(block, _exchanged(builder, block, bit))
    return builder.extract_element(block, ir.IntType(32)(0))
