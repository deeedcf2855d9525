"""Print a trace as a vectorised function over one row of pixels.

The function takes (addresses, strides, count). `addresses` lists the inputs, outputs, parameters and, last, the float64
sums to add to. `strides` has a channel stride and a pixel stride in bytes for each of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir

from lpytorch.backends.choice import CannotRun
from lpytorch.backends.cpu.native import FEATURES, TRIPLE
from lpytorch.backends.cpu.operands import Operand
from lpytorch.backends.cpu.vectors import BYTE, F32, F64, I32, I64, Function, vector_of
from lpytorch.backends.plan import Layout
from lpytorch.compiler.graph import Node
from lpytorch.compiler.program import Trace

# One AVX-512 register a value, or two of AVX2, where the second hides the latency of the first.
LANES = 16

_INSTRUCTIONS: dict[str, Callable[..., Any]] = {
    "add": Function.fadd,
    "sub": Function.fsub,
    "mul": Function.fmul,
    "multiply_add": Function.multiply_add,
    "div": Function.fdiv,
    "neg": Function.fneg,
    "abs": lambda f, x: f.intrinsic("fabs", x),
    "sqrt": lambda f, x: f.intrinsic("sqrt", x),
    "floor": lambda f, x: f.intrinsic("floor", x),
    "less": lambda f, a, b: f.fcmp_ordered("<", a, b),
    "at_most": lambda f, a, b: f.fcmp_ordered("<=", a, b),
    "equal": lambda f, a, b: f.fcmp_ordered("==", a, b),
    "where": Function.select,
    "and": Function.and_,
    "or": Function.or_,
    "xor": Function.xor,
    "not": Function.not_,
    "int_add": Function.add,
    "int_mul": Function.mul,
    "shift_left": Function.shl,
    "shift_right": Function.ashr,
    "bits": lambda f, x: f.bitcast(x, vector_of(I32, x)),
    "from_bits": lambda f, x: f.bitcast(x, vector_of(F32, x)),
    "to_integer": lambda f, x: f.fptosi(x, vector_of(I32, x)),
    "to_float": lambda f, x: f.sitofp(x, vector_of(F32, x)),
}


def _by_depth(nodes: dict[int, Node]) -> list[int]:
    """An order that interleaves the channels, so that the processor always has independent work in view."""
    depths: dict[int, int] = {}
    for number, node in nodes.items():
        depths[number] = 1 + max((depths[arg] for arg in node.args), default=0)
    return sorted(nodes, key=depths.__getitem__)


class _Row:
    def __init__(self, trace: Trace, layouts: tuple[Layout, ...]) -> None:
        self.trace, self.f = trace, Function(3)
        self.tables: dict[bytes, Any] = {}
        f = self.f
        addresses, strides, self.count = f.function.args

        def item(table: Any, index: int) -> Any:
            return f.read(f.offset(f.pointer(table), index, 8), I64)

        self.images = [
            Operand(f, *form, layout, f.pointer(item(addresses, i)), item(strides, 2 * i), item(strides, 2 * i + 1))
            for i, (form, layout) in enumerate(zip((*trace.inputs, *trace.outputs), layouts, strict=True))
        ]
        after = len(self.images)
        self.parameters = [f.read(f.pointer(item(addresses, after + i)), F32) for i in range(trace.parameters)]
        self.sums = f.pointer(item(addresses, after + trace.parameters)) if trace.sums else None

    def build(self) -> int:
        f, count = self.f, self.count
        if self.trace.sums:
            end = f.and_(count, I64(-LANES))
        else:  # The last vector may overlap the one before, so only rows shorter than a vector go pixel by pixel.
            end = f.select(f.icmp_signed("<", count, I64(LANES)), I64(0), count)
        self._loop(I64(0), end, LANES)
        self._loop(end, count, 1)
        return f.finish()

    def _loop(self, start: Any, stop: Any, lanes: int) -> None:
        f, trace = self.f, self.trace
        totals = [f.variable(ir.VectorType(F32, lanes)(None)) for _ in trace.sums]
        last = f.sub(stop, I64(lanes))
        with f.loop(start, stop, lanes) as index:
            pixel = f.select(f.icmp_signed("<", index, last), index, last)
            for image in self.images if lanes > 1 else ():
                image.prefetch(pixel, lanes)
            values: dict[int, Any] = {}
            for number in _by_depth(trace.nodes):
                node = trace.nodes[number]
                values[number] = self._value(node, [values[arg] for arg in node.args], pixel, lanes)
            for image, channels in zip(self.images[len(trace.inputs) :], trace.stores, strict=True):
                image.store(pixel, [values[number] for number in channels])
            for total, number in zip(totals, trace.sums, strict=True):
                f.store(f.fadd(f.load(total), values[number]), total)
        for place, total in enumerate(totals):
            slot, partial = f.offset(self.sums, place, 8), f.load(total)
            terms = [f.fpext(f.extract_element(partial, I32(lane)), F64) for lane in range(lanes)]
            f.write(slot, functools.reduce(f.fadd, terms, f.read(slot, F64)))

    def _value(self, node: Node, args: list[Any], pixel: Any, lanes: int) -> Any:
        f = self.f
        match node.op:
            case "constant":
                return f.splat(F32(float(np.float32(node.value))), lanes)
            case "integer":
                return f.splat(I32(node.value), lanes)
            case "parameter":
                return f.splat(self.parameters[node.value], lanes)
            case "input":
                operand, channel = node.value
                return self.images[operand].load(pixel, channel, lanes, *args)
            case "decode":
                operand, channel, entries = node.value
                table = self._table(entries)
                codes = self.images[operand].scalars(pixel, channel, lanes, *args)
                # One load a lane. AVX2's gather instruction took 1.5 to 2 times as long on Zen 3.
                return f.gather([f.read(f.offset(table, f.zext(code, I64), 4), F32) for code in codes])
        return _INSTRUCTIONS[node.op](f, *args)

    def _table(self, content: bytes) -> Any:
        if content not in self.tables:
            kind = ir.ArrayType(BYTE, len(content))
            table = ir.GlobalVariable(self.f.module, kind, f"table{len(self.tables)}")
            table.initializer, table.global_constant, table.linkage, table.align = (
                kind(bytearray(content)),
                True,
                "private",
                64,
            )
            self.tables[content] = table.bitcast(BYTE.as_pointer())
        return self.tables[content]


@functools.lru_cache(maxsize=1024)
def row_function(trace: Trace, layouts: tuple[Layout, ...]) -> int:
    """The address of the compiled function."""
    uses_half = any(form.dtype == torch.float16 for form in (*trace.inputs, *trace.outputs))
    if uses_half and "+f16c" not in FEATURES and not TRIPLE.startswith(("aarch64", "arm64")):
        raise CannotRun("this processor has no float16 instructions")
    return _Row(trace, layouts).build()
