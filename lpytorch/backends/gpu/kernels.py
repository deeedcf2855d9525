"""The kernels: a map, the two halves of a filter, a filter's transpose, and the end of a sum.

`per_image` says which of a kernel's values are tensors. Sizes, taps and draws are arguments, so they compile nothing.
"""

import functools

import torch

from lpytorch.backends.access import Access
from lpytorch.backends.gpu.emit import Kernel, Printer
from lpytorch.compiler.program import Format, Trace

TILE = (16, 32)  # Rows and columns for a program of four warps.
# For a program of one warp. Each source row is decoded once for all of these output rows.
DOWN_TILE = (4, 128)
SUM_BLOCK = 256
_PLANE = Format(torch.float32, 1)


def flat_block(trace: Trace) -> int:
    """Pixels for each program. A thread needs four for 128-bit accesses; long formulas lack the registers."""
    return 1024 if len(trace.nodes) < 400 else 512 if len(trace.nodes) < 1000 else 256


def map_tile(trace: Trace) -> tuple[int, int]:
    """A thread's setup is shared among more pixels where registers allow."""
    return (2 * TILE[0], TILE[1]) if len(trace.nodes) < 600 and not trace.scatters else TILE


@functools.lru_cache(maxsize=1024)
def map_kernel(trace: Trace, access: Access, per_image: tuple[bool, ...], flat: bool, aligned: bool) -> Kernel:
    """With `aligned`, the width and every plane's start are multiples of four pixels."""
    out, row = Printer(access.wide, aligned), None if flat else "row"
    if flat:
        block = flat_block(trace)
        out.take("int32", "tiles")
        out.take(out.index, "width")
        out.add(
            "image = program // tiles",
            f"column = (program - image * tiles).to(tl.{out.index}) * {block} + tl.arange(0, {block})",
            "inside = column < " + ("(width >> 2) * 4" if aligned else "width"),
        )
    else:
        out.tile(*map_tile(trace))
        out.add("inside = (row < rows) & (column < width)")
    out.take_images("data", trace, access)
    parameters = out.take_values("setting", per_image)
    names = out.evaluate("v", trace, parameters, images="data", place=(row, "column"), transposed=access.transposed)
    out.write("data", trace, names, row)
    return out.finish(4)


class _Axis:
    """An `Axis` in a kernel. Whatever its values are, `sample` stays inside the source."""

    def __init__(self, out: Printer, name: str, formula: Trace, mirrored: bool, per_image: tuple[bool, ...]) -> None:
        self.out, self.name, self.formula, self.mirrored, self.uses = out, name, formula, mirrored, 0
        out.take("int32", f"{name}_taps", f"{name}_source", f"{name}_size")
        offset, self.low, self.step, *self.parameters = out.take_values(f"{name}_value", per_image)
        out.add(
            f"{name}_offset = tl.minimum(tl.maximum({offset}.to(tl.int32), 0), {name}_source - 1)",
            f"{name}_length = tl.maximum({self.parameters[0]}.to(tl.int32), 1)",
            f"{name}_length = tl.minimum({name}_length, {name}_source - {name}_offset)",
            f"{name}_period = tl.maximum(2 * {name}_length - 2, 1)",
        )

    def _evaluate(self, index: str, tap: str, result: int) -> str:
        """For the output at this index of the result."""
        self.uses += 1
        name = f"{self.name}{self.uses}_"
        place = f"tl.where({self.step} < 0, {self.name}_size - 1 - {index}, {index})"
        self.out.add_invariant(f"{name}output = {self.low} + {place}.to(tl.float32)")
        names = self.out.evaluate(name, self.formula, self.parameters, line=[f"{name}output", f"{tap}.to(tl.float32)"])
        return names[self.formula.stores[0][result]]

    def start(self, index: str) -> str:
        value = self._evaluate(index, "(program * 0)", 0)
        return f"tl.minimum(tl.maximum({value}.to(tl.int32), -{self.name}_taps), {self.name}_length - 1)"

    def weight(self, index: str, tap: str) -> str:
        return self._evaluate(index, tap, 1)

    def begin_walk(self, position: str) -> None:
        """A mirrored walk counts round its period, so that no tap needs a remainder."""
        period = f"{self.name}_period"
        self.out.add(f"walk = ({position} % {period} + {period}) % {period}" if self.mirrored else f"walk = {position}")

    def sample(self) -> None:
        """Set `sample` to where the walk is, and move the walk on."""
        period = f"{self.name}_period"
        if self.mirrored:
            self.out.add(
                f"sample = tl.minimum(walk, {period} - walk)", f"walk = tl.where(walk + 1 == {period}, 0, walk + 1)"
            )
        else:
            self.out.add(f"sample = tl.minimum(tl.maximum(walk, 0), {self.name}_length - 1)", "walk = walk + 1")


AxisKind = tuple[Trace, bool, tuple[bool, ...]]


def _begin_sums(out: Printer, channels: int, shape: tuple[int, int], total: tuple[int, int]) -> None:
    out.add(*[f"sum{channel} = tl.full({list(shape)}, 0.0, tl.float32)" for channel in range(channels)])
    out.add(f"total = tl.full({list(total)}, 0.0, tl.float32)")


def _accumulate(out: Printer, values: list[str]) -> None:
    """A tap of weight 0 does not read its sample, which may be NaN."""
    out.add(
        *[f"sum{c} = tl.where(weight != 0, tl.fma(weight, {value}, sum{c}), sum{c})" for c, value in enumerate(values)]
    )
    out.add("total = total + weight")


@functools.lru_cache(maxsize=1024)
def down_kernel(trace: Trace, access: Access, per_image: tuple[bool, ...], down: AxisKind, across: AxisKind) -> Kernel:
    """Decode, and filter down the columns that the second half will read. It writes them from column 0 on."""
    out, channels = Printer(access.wide), trace.outputs[0].channels
    out.tile(*DOWN_TILE)
    out.take_images("data", trace, access)
    parameters, vertical = out.take_values("setting", per_image), _Axis(out, "down", *down)
    horizontal = _Axis(out, "across", *across)
    out.add(f"one_end = {horizontal.start('(program * 0)')}")
    out.add(f"other_end = {horizontal.start('(across_size - 1)')}")
    out.add(
        "inside = (column >= tl.minimum(one_end, other_end)) & (column < across_length)",
        "inside = inside & (column < tl.maximum(one_end, other_end) + across_taps)",
        "index = tl.minimum(row, rows - 1).to(tl.int32)",
    )
    out.add(f"start = {vertical.start('index')}")
    out.add("position = tl.min(start)", "stop = tl.max(start) + down_taps")
    vertical.begin_walk("position")
    _begin_sums(out, channels, DOWN_TILE, (DOWN_TILE[0], 1))
    with out.loop("position < stop"):
        vertical.sample()
        out.add("tap = position - start")
        out.add(f"weight = tl.where((tap >= 0) & (tap < down_taps), {vertical.weight('index', 'tap')}, 0.0)")
        place = ("(down_offset + sample)", "(across_offset + column)")
        names = out.evaluate("v", trace, parameters, images="data", place=place, transposed=access.transposed)
        _accumulate(out, [names[number] for number in trace.stores[0]])
        out.add("position = position + 1")
    out.add("inside = inside & (row < rows)", "scale = tl.div_rn(1.0, total)")
    out.write("data", trace, {number: f"sum{c} * scale" for c, number in enumerate(trace.stores[0])})
    return out.finish(1)


@functools.lru_cache(maxsize=1024)
def across_kernel(trace: Trace, access: Access, per_image: tuple[bool, ...], across: AxisKind) -> Kernel:
    """Filter along the rows that the first half wrote, and encode."""
    out, channels = Printer(access.wide), trace.inputs[0].channels
    out.tile(*TILE)
    out.take_images("data", trace, access)
    parameters, horizontal = out.take_values("setting", per_image), _Axis(out, "across", *across)
    out.add("inside = (row < rows) & (column < width)", "index = column.to(tl.int32)", "tap = program * 0")
    out.add(f"start = {horizontal.start('index')}")
    horizontal.begin_walk("start")
    _begin_sums(out, channels, TILE, (1, TILE[1]))
    with out.loop("tap < across_taps"):
        horizontal.sample()
        out.add(f"weight = {horizontal.weight('index', 'tap')}")
        _accumulate(
            out, [f"tl.load(data0_{c} + {out.offset('data0', 'row', 'sample')}, mask=inside)" for c in range(channels)]
        )
        out.add("tap = tap + 1")
    out.add("scale = tl.div_rn(1.0, total)")
    line = [f"sum{channel} * scale" for channel in range(channels)]
    out.write(
        "data", trace, out.evaluate("v", trace, parameters, images="data", line=line, transposed=access.transposed)
    )
    return out.finish(4)


@functools.lru_cache(maxsize=256)
def spread_kernel(kind: AxisKind, vertical: bool, wide: bool) -> Kernel:
    """The transpose along one axis: it walks the same taps, and adds where the filter reads. Planes count as images."""
    out, index = Printer(wide), "row" if vertical else "column"
    out.tile(*TILE)
    out.take_image("given", _PLANE, "planar")
    out.take_image("result", _PLANE, "planar")
    out.take("int32", "channels")
    out.add("image = image // channels", "inside = (row < rows) & (column < width)", f"index = {index}.to(tl.int32)")
    axis = _Axis(out, "axis", *kind)
    out.add("total = index.to(tl.float32) * 0.0", "tap = program * 0")
    with out.loop("tap < axis_taps"):
        out.add(f"total = total + {axis.weight('index', 'tap')}", "tap = tap + 1")
    out.add(f"value = tl.div_rn(tl.load(given_0 + {out.offset('given')}, mask=inside), total)")
    out.add(f"start = {axis.start('index')}")
    axis.begin_walk("start")
    out.add("tap = program * 0")
    with out.loop("tap < axis_taps"):
        axis.sample()
        out.add(
            f"weight = {axis.weight('index', 'tap')}", "counts = tl.where(inside, weight, 0.0) != 0", "tap = tap + 1"
        )
        place = ("(axis_offset + sample)", "column") if vertical else ("row", "(axis_offset + sample)")
        out.add_atomically(f"result_0 + {out.offset('result', *place)}", "value * weight", "counts")
    return out.finish(4)


@functools.cache
def total_kernel() -> Kernel:
    """One program adds up one of an image's sums over its tiles."""
    out = Printer(True)
    out.take("*float32", "partial", "totals")
    out.take("int32", "tiles", "count")
    out.add(
        "first = partial + (program // count).to(tl.int64) * tiles * count + program % count",
        f"total = tl.full([{SUM_BLOCK}], 0.0, tl.float32)",
        "done = program * 0",
        "while done < tiles:",
        f"    tile = done + tl.arange(0, {SUM_BLOCK})",
        "    total = total + tl.load(first + tile.to(tl.int64) * count, mask=tile < tiles, other=0.0)",
        f"    done = done + {SUM_BLOCK}",
        "tl.store(totals + program, tl.sum(total))",
    )
    return out.finish(4)
