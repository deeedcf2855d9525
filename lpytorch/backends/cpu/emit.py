"""Print a trace as a vectorised function over one row of pixels. Its arguments are a `Row`."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir

from lpytorch.backends.access import OPERAND_WORDS, Access
from lpytorch.backends.access import Operand as Place
from lpytorch.backends.choice import CannotRun
from lpytorch.backends.cpu import fetches, native
from lpytorch.backends.cpu.builder import (
    F32,
    F64,
    I32,
    I64,
    LANES,
    NARROW,
    Array,
    Function,
    Number,
    Variable,
    vector_of,
)
from lpytorch.backends.cpu.operands import Operand
from lpytorch.backends.cpu.stages import RUN, Stage, stages_of
from lpytorch.compiler.channels import counterparts
from lpytorch.compiler.graph import Node
from lpytorch.compiler.program import Trace

_LONG = 130
_MOST_LIVE = 25


class Row(NamedTuple):
    """`operands` points to the words of each operand that is not a line, and `parameters` to this image's floats."""

    operands: Any
    parameters: Any
    image: Any
    y: Any
    x: Any
    count: Any
    sums: Any = 0  # The float64 totals to add to.
    line_in: Any = 0
    line_out: Any = 0
    pitch: Any = 0  # Floats from one channel of a line to the next.


def _floor(f: Function, x: Any) -> Any:
    if not f.processor.is_x86 or f.processor.has("sse4.1"):
        return f.intrinsic("floor", x)
    # LLVM would call libc. Floats beyond 2²³ are whole already.
    small = f.fcmp_ordered("<", f.intrinsic("fabs", x), x.type(2.0**23))
    toward_zero = f.sitofp(f.fptosi(f.select(small, x, x.type(0.0)), vector_of(I32, x)), x.type)
    above = f.fcmp_ordered(">", toward_zero, x)
    return f.select(small, f.select(above, f.fsub(toward_zero, x.type(1.0)), toward_zero), x)


_INSTRUCTIONS: dict[str, Callable[..., Any]] = {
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


def _by_depth(nodes: dict[int, Node]) -> list[int]:
    """An order that interleaves the channels, so that the processor always has independent work in view."""
    depths: dict[int, int] = {}
    for number, node in nodes.items():
        depths[number] = 1 + max((depths.get(arg, 0) for arg in node.args), default=0)
    return sorted(nodes, key=depths.__getitem__)


def _takes_two_vectors(trace: Trace, processor: native.Processor) -> bool:
    """The steps of a long formula wait for each other, and two vectors at once made a colour jitter a third faster.

    A gradient keeps so many values alive that two vectors of each are spilled. That was a tenth slower on Skylake,
    and up to a seventh faster on Zen 5.
    """
    if len(trace.nodes) <= _LONG or trace.fetched or not processor.has("avx2"):
        return False
    order = [n for n in _by_depth(trace.nodes) if trace.nodes[n].op not in ("constant", "integer", "parameter")]
    last_use = {arg: place for place, number in enumerate(order) for arg in trace.nodes[number].args}
    lifetimes = sum(last_use.get(number, len(order)) - place for place, number in enumerate(order))
    return processor.name == "znver5" or lifetimes < _MOST_LIVE * len(order)


class RowPrinter:
    def __init__(self, trace: Trace, access: Access, processor: native.Processor, more_arguments: int = 0) -> None:
        self.trace, self.access, self.f = trace, access, Function(len(Row._fields) + more_arguments, processor)
        f, row = self.f, Row(*self.f.arguments[: len(Row._fields)])
        is_interleaved = all(layout.startswith("interleaved") for layout in access.layouts)
        self.counterparts = counterparts(trace) if is_interleaved else None
        table = Array(row.parameters, F32)
        self.row, self.parameters = row, [table[i].value for i in range(trace.parameters)]
        self.varying = trace.following(lambda node: node.op in ("input", "y" if access.transposed else "x"))
        # A constant that is read at each use would keep LLVM from taking the other nodes out of the loop.
        self.per_pixel = self.varying | trace.following(lambda node: node.op == "fetch")
        # A warp waits for its loads and not for its arithmetic, and ran a tenth slower in stages.
        is_warp = any(node.op == "fetch" and not node.value.half for node in trace.nodes.values())
        self.stages = [Stage(list(trace.nodes))] if is_warp else stages_of(trace, self.per_pixel)
        self.images: list[Operand] = []
        self.sides: dict[tuple[int, int], Number] = {}
        self._reads_halves = False
        self.streamed: list[Operand] = []
        anywhere = [*trace.fetched, *[len(trace.inputs) + output for output in trace.scattered]]
        numbers = iter(range(len(access.layouts)))
        for i, (form, layout) in enumerate(zip((*trace.inputs, *trace.outputs), access.layouts, strict=True)):
            is_line = layout.endswith("line")
            if is_line or self.counterparts:
                layout = "flat" if self.counterparts else "planar" if layout == "line" else "interleaved"
            if is_line:
                line = row.line_in if i < len(trace.inputs) else row.line_out
                self.images.append(Operand(f, *form, layout, line, row.pitch, 0, 1))
                continue
            steps: Any = f.record(Place, row.operands + 8 * OPERAND_WORDS * next(numbers))
            moved = row.image * steps.image + (0 if i in anywhere else row.y * steps.row + row.x * steps.pixel)
            start = steps.address + moved * form.dtype.itemsize
            self.images.append(Operand(f, *form, layout, start, steps.channel, steps.row, steps.pixel))
            if i in anywhere:
                self.sides |= {(i, 0): steps.height, (i, 1): steps.width}
            else:
                self.streamed.append(self.images[-1])

    def _widths(self) -> list[int]:
        """Pixels at a time, for each loop. On AVX2, a curve beside a filter ran an eighth faster one register wide."""
        processor = self.f.processor
        is_curve = any(layout.endswith("line") for layout in self.access.layouts) and len(self.trace.nodes) <= _LONG
        if (is_curve or self._halved_operands()) and processor.has("avx2") and not processor.has("avx512f"):
            return [NARROW]
        is_long = (
            max(len(self.per_pixel.intersection(stage.nodes)) for stage in self.stages) > _LONG or len(self.stages) == 1
        )
        return [2 * LANES, LANES] if is_long and _takes_two_vectors(self.trace, processor) else [LANES]

    def _operand(self, number: int, values: dict[int, Any]) -> Any:
        node = self.trace.nodes[number]
        return self.f.from_memory(float(np.float32(node.value))) if node.op == "constant" else values[number]

    def _parameter(self, number: int, lanes: int) -> Any:
        """In a flat operand the channels take turns along the lanes, and so must their parameters."""
        group = (self.counterparts or {}).get(number, (number,))
        turns = [group[(group.index(number) * lanes + lane) % len(group)] for lane in range(lanes)]
        scalars = [self.parameters[self.trace.nodes[turn].value] for turn in turns]
        return self.f.gather(scalars) if len(set(turns)) > 1 else self.f.splat(scalars[0], lanes)

    def _halved_operands(self) -> list[int]:
        """Those that `fetches.halves` reads, if it can do all that are fetched so."""
        trace = self.trace
        found = [node for node in trace.nodes.values() if node.op == "fetch" and node.value.half]
        operands = sorted({node.value.operand for node in found})
        is_plain = not (self.access.transposed or trace.sums or trace.scatters)  # Pixels may be computed twice.
        in_rows = not any(node.args[0] in self.varying for node in found)
        return (
            operands if is_plain and in_rows and all(fetches.can_read_halves(self.images[i]) for i in operands) else []
        )

    def source(self) -> str:
        f, (*_, narrowest), count, x = self.f, self._widths(), self.row.count, self.row.x
        if not (halved := self._halved_operands()):
            self._loops(0, count, self._widths())
            return f.source()
        # Away from the edges, chroma of half the width is read by plain vector loads.
        first, last = x.at_least(2).round_up(2) - x, count
        for i in halved:
            last = last.at_most(2 * (self.sides[i, 1] - fetches.block_pixels(self.images[i])) + 6 - x)
        last, lanes = first + ((last - first) & -2), self._widths()[0]
        has_middle = last - first >= lanes
        self._reads_halves = True
        self._loop(first, has_middle.choose(last, first), lanes)
        self._reads_halves = False
        with f.loop(2) as side:
            head, tail = has_middle.choose((first > 0).choose(narrowest, 0), count), has_middle.choose(last, count)
            self._loops((side == 0).choose(0, tail), (side == 0).choose(head, count), [narrowest])
        return f.source()

    def _loops(self, start: Any, stop: Number, widths: list[int]) -> None:
        """The last vector overlaps the one before, so only rows shorter than a vector go pixel by pixel."""
        for lanes in widths:
            end = (stop < lanes).choose(start, stop)
            self._loop(start, end, lanes)
            start = end
        self._loop(start, stop, 1)

    def _loop(self, start: Any, stop: Number, lanes: int) -> None:
        f, trace = self.f, self.trace
        zeros, counting = ir.VectorType(F32, lanes)(None), ir.VectorType(I32, lanes)(list(range(lanes)))
        totals = [Variable(f, zeros) for _ in trace.sums]
        stages = self.stages if lanes > 1 else [Stage(list(trace.nodes))]
        run = RUN if len(stages) > 1 else 2**62
        slots = [Array(f.room(4 * RUN), ir.VectorType(I32, lanes)) for _ in range(max(len(s.gives) for s in stages))]
        kinds: dict[int, Any] = {}
        with f.loop(start, stop, run) as first:
            for stage in stages:
                with f.loop(first, stop if len(stages) == 1 else (first + run).at_most(stop), lanes) as index:
                    pixel = index.at_most(stop - lanes)
                    for image in self.streamed if lanes > 1 and stage is stages[0] else ():
                        image.prefetch(pixel, lanes)
                    given = {n: f.bitcast(slots[i][index - first].value, kinds[n]) for i, n in enumerate(stage.takes)}
                    values = self._values(pixel, counting, stage.nodes, given)
                    for slot, number in zip(slots, stage.gives, strict=False):
                        slot[index - first], kinds[number] = f.bitcast(values[number], slot.kind), values[number].type
                    if stage is stages[-1]:
                        self._write(values, pixel, index, totals)
        with f.when(stop > start):
            for place, total in enumerate(totals):
                partial = f.fpext(total.get().value, ir.VectorType(F64, lanes))
                while (half := partial.type.count // 2) > 0:
                    partial = f.fadd(*(f.shuffle(partial, partial, range(i, i + half)) for i in (0, half)))
                Array(self.row.sums, F64)[place] += f.extract_element(partial, I32(0))

    def _write(self, values: dict[int, Any], pixel: Number, index: Number, totals: list[Variable]) -> None:
        """The pixels before `index` have been done already."""
        f, trace, outputs = self.f, self.trace, self.images[len(self.trace.inputs) :]
        for image, channels in zip(outputs, trace.stores, strict=True):
            if channels:
                image.store(pixel, [values[number] for number in channels])
        lanes = next(iter(values.values())).type.count
        zeros, counting = ir.VectorType(F32, lanes)(None), ir.VectorType(I32, lanes)(list(range(lanes)))
        fresh = f.icmp_signed(">=", counting, f.splat(f.trunc((index - pixel).value, I32), lanes))
        for total, number in zip(totals, trace.sums, strict=True):
            total.set(total.get() + f.select(fresh, values[number], zeros))
        places = functools.cache(lambda i, y, x: fetches.each_lane(f, self._offsets(outputs[i], values, y, x)))
        for output, channel, shift, y, x, value in trace.scatters:
            added = f.select(fresh, values[value], zeros)
            fetches.add_at(outputs[output], places(output, y, x), channel, shift, added)

    def _offsets(self, image: Operand, values: dict[int, Any], y: int, x: int) -> Any:
        return fetches.offsets_of(image, values[y], values[x], self.access.wide)

    def _values(self, pixel: Number, counting: Any, wanted: Iterable[int], given: dict[int, Any]) -> dict[int, Any]:
        f, lanes, values = self.f, counting.type.count, dict(given)

        @functools.cache
        def fetch(operand: int, count: int, y: int, x: int) -> dict[tuple[int, int], Any]:
            image = self.images[operand]
            return fetches.fetch(image, self._offsets(image, values, y, x), count, y not in self.varying)

        for number in _by_depth({number: self.trace.nodes[number] for number in wanted}):
            node = self.trace.nodes[number]
            match node.op:
                case "constant":
                    value = ir.VectorType(F32, lanes)(float(np.float32(node.value)))
                case "integer":
                    value = ir.VectorType(I32, lanes)(node.value)
                case "parameter":
                    value = self._parameter(number, lanes)
                case "side":
                    value = self.sides[node.value].to_float().spread(lanes).value
                case "x" | "y" if (node.op == "x") == self.access.transposed:
                    value = self.row.y.to_float().spread(lanes).value
                case "x" | "y":
                    first = f.splat(f.trunc((self.row.x + pixel).value, I32), lanes)
                    value = f.sitofp(f.add(first, counting), vector_of(F32, counting))
                case "input":
                    value = self.images[node.value[0]].load(pixel, node.value[1], lanes)
                case "fetch" if self._reads_halves and node.value.half:
                    row = f.number(f.sext(f.extract_element(values[node.args[0]], I32(0)), I64))
                    value = fetches.halves(self.images[node.value.operand], row, self.row.x + pixel, lanes, node.value)
                case "fetch":
                    operand, channel, shift, count, _ = node.value
                    value = fetch(operand, count, *node.args)[channel, shift]
                case "multiply_add" | "mul" if lanes == NARROW and number in self.per_pixel:
                    value = _INSTRUCTIONS[node.op](f, *[self._operand(arg, values) for arg in node.args])
                case _:
                    value = _INSTRUCTIONS[node.op](f, *[values[arg] for arg in node.args])
            values[number] = value
        return values


def row_source(trace: Trace, access: Access, processor: native.Processor) -> str:
    uses_half = any(form.dtype == torch.float16 for form in (*trace.inputs, *trace.outputs))
    if uses_half and processor.is_x86 and not processor.has("f16c"):
        raise CannotRun("this processor has no float16 instructions")
    return RowPrinter(trace, access, processor).source()


@functools.lru_cache(maxsize=1024)
def row_function(trace: Trace, access: Access) -> int:
    """The address of the compiled function."""
    return native.address_of(row_source, trace, access, native.HOST)
