"""The vector instructions for each operation of a trace."""

from collections.abc import Callable, Sequence
from typing import Any

from lpytorch.backends.cpu.builder import F32, FLOATS, I32, LANES, Function, vector_of


def _floor(f: Function, x: Any) -> Any:
    if not f.processor.is_x86 or f.processor.has("sse4.1"):
        return f.intrinsic("floor", x)
    # LLVM would call libc. Floats beyond 2²³ are whole already.
    small = f.fcmp_ordered("<", f.intrinsic("fabs", x), x.type(2.0**23))
    toward_zero = f.sitofp(f.fptosi(f.select(small, x, x.type(0.0)), vector_of(I32, x)), x.type)
    above = f.fcmp_ordered(">", toward_zero, x)
    return f.select(small, f.select(above, f.fsub(toward_zero, x.type(1.0)), toward_zero), x)


def pick(f: Function, constants: Sequence[float], indices: Any) -> Any:
    """For a single lane, or for whole registers."""
    halves, lanes = [FLOATS(list(constants[start : start + LANES])) for start in (0, LANES)], indices.type.count
    parts = [
        f.shuffle(indices, indices, [(start + lane) % lanes for lane in range(LANES)])
        for start in range(0, lanes, LANES)
    ]
    found = f.join([f.permute(halves, part) for part in parts])
    return f.shuffle(found, found, range(lanes))


INSTRUCTIONS: dict[str, Callable[..., Any]] = {
    "add": Function.fadd,
    "sub": Function.fsub,
    "mul": Function.fmul,
    "multiply_add": Function.multiply_add,
    "truediv": Function.fdiv,
    "rough_ratio": Function.fdiv,
    "neg": Function.fneg,
    "single": lambda f, x: x,
    "abs": lambda f, x: f.intrinsic("fabs", x),
    "sqrt": lambda f, x: f.intrinsic("sqrt", x),
    "floor": _floor,
    "lt": lambda f, a, b: f.fcmp_ordered("<", a, b),
    "le": lambda f, a, b: f.fcmp_ordered("<=", a, b),
    "eq": lambda f, a, b: f.fcmp_ordered("==", a, b),
    "is_set": lambda f, x: f.fcmp_ordered(">", x, x.type(0.0)),
    "where": Function.select,
    "and_": Function.and_,
    "or_": Function.or_,
    "xor": Function.xor,
    "invert": Function.not_,
    "int_add": Function.add,
    "int_sub": Function.sub,
    "int_mul": Function.mul,
    "shift_left": Function.shl,
    "shift_right": Function.ashr,
    "bits": lambda f, x: f.bitcast(x, vector_of(I32, x)),
    "from_bits": lambda f, x: f.bitcast(x, vector_of(F32, x)),
    "to_integer": lambda f, x: f.fptosi(x, vector_of(I32, x)),
    "to_float": lambda f, x: f.sitofp(x, vector_of(F32, x)),
}
