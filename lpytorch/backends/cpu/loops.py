"""The loops that Numba compiles. They neither allocate nor raise, so their code runs without Numba's runtime."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpytorch.backends.cpu.jobs import BLOCK, MAX_OPERANDS, PITCH, Axis, FilterJob, Image, MapJob

_I64 = ir.IntType(64)
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True}
_helper = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def cast(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return (kind if isinstance(kind, types.Record) else types.CPointer(kind))(types.int64), generate

    return cast


def _record(fields: tuple[str, ...]) -> Any:
    return _pointer_to(numba.from_dtype(np.dtype([(name, np.int64) for name in fields], align=True)))


_integers, _floats = _pointer_to(types.int64), _pointer_to(types.float32)
_map_job, _filter_job, _image, _axis = (_record(kind._fields) for kind in (MapJob, FilterJob, Image, Axis))
_MAP_JOB, _FILTER_JOB, _IMAGE, _AXIS = (8 * len(kind._fields) for kind in (MapJob, FilterJob, Image, Axis))


@intrinsic
def _claim(typing: Any, counter: Any, amount: Any) -> Any:
    """Add to the integer at an address atomically, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(args[0], _I64.as_pointer()), args[1], "monotonic")

    return types.int64(types.int64, types.int64), generate


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the function at an address with a tuple of integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_I64] * len(arguments))
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), cgutils.unpack_tuple(builder, args[1]))

    return types.void(types.int64, types.UniTuple(types.int64, len(arguments))), generate


@intrinsic
def _stack(typing: Any) -> Any:
    """The address of room for MAX_OPERANDS integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once(builder, _I64, size=MAX_OPERANDS), _I64)

    return types.int64(), generate


@_helper
def _tile(tile: int, rows: int, width: int, tile_rows: int, tile_width: int) -> tuple[int, int, int, int, int]:
    """A tile's image, and its top, bottom, left and right edges."""
    columns, bands = (width + tile_width - 1) // tile_width, (rows + tile_rows - 1) // tile_rows
    top, left = tile // columns % bands * tile_rows, tile % columns * tile_width
    bottom, right = top + tile_rows, left + tile_width
    return tile // (columns * bands), top, bottom if bottom < rows else rows, left, right if right < width else width


def map_tiles(address: int) -> None:
    """Call a row function on every row of every tile."""
    job = _map_job(address)
    operands = job.operands
    bases, steps = _integers(address + _MAP_JOB), _integers(address + _MAP_JOB + 8 * operands)
    current = _stack()
    while True:
        first = _claim(address, job.tiles_per_claim)
        for tile in range(first, first + job.tiles_per_claim):
            image, top, bottom, left, right = _tile(tile, job.rows, job.width, job.tile_rows, job.tile_width)
            if image >= job.images:
                return
            for row in range(top, bottom):
                for i in range(operands):
                    moved = image * steps[4 * i] + row * steps[4 * i + 1] + left * steps[4 * i + 2]
                    _integers(current)[i] = bases[i] + moved + tile * steps[4 * i + 3]
                _call(job.function, (current, address + _MAP_JOB + 40 * operands, right - left))


@_helper
def _start(axis: Any, image: int, output: int) -> Any:
    if axis.starts == 0:
        return output - (axis.taps >> 1)
    return _integers(axis.starts + image * axis.starts_image_stride)[output]


@_helper
def _weights(axis: Any, image: int, output: int) -> Any:
    return axis.weights + image * axis.weights_image_stride + (4 * output * axis.taps if axis.starts else 0)


@_helper
def _mirror(position: int, length: int) -> int:
    while position < 0 or position >= length:
        position = 0 if length == 1 else -position if position < 0 else 2 * length - 2 - position
    return position


@_helper
def _transfer(picture: Any, image: int, row: int, column: int, count: int, line: int, pitch: int, side: int) -> None:
    """Run a picture's row function. The picture is operand `side`, and planes of floats at `line` are the other."""
    table = _stack()
    operands = _integers(table)
    moved = image * picture.image_stride + row * picture.row_stride + column * picture.pixel_stride
    operands[side], operands[1 - side] = picture.address + moved, line
    operands[2 + 2 * side], operands[3 + 2 * side] = picture.channel_stride, picture.pixel_stride
    operands[4 - 2 * side] = 4 * pitch
    _call(picture.function, (table, table + 16, count))


@_helper
def _whole_blocks(count: int) -> int:
    return (count + BLOCK - 1) & -BLOCK


def filter_tiles(address: int) -> None:
    """Decode rows into a ring, mix them into one line, filter along it and encode, with no full-size float copy."""
    job = _filter_job(address)
    source, target = _image(address + _FILTER_JOB), _image(address + _FILTER_JOB + _IMAGE)
    down, across = _axis(address + _FILTER_JOB + 2 * _IMAGE), _axis(address + _FILTER_JOB + 2 * _IMAGE + _AXIS)
    channels, slots = job.channels, down.taps
    # This thread's scratch memory: `_scratch_bytes` in separable.py adds up the same parts.
    lines = job.scratch + _claim(address + 8, 1) * job.scratch_stride
    factors = lines + 8 * _whole_blocks(slots)
    held = _integers(factors + 4 * _whole_blocks(slots))
    shifts = factors + 12 * _whole_blocks(slots)
    finished = shifts + 8 * _whole_blocks(across.taps)
    out_pitch = _whole_blocks(job.tile_width)
    line = finished + 4 * channels * out_pitch

    while True:
        image, top, bottom, left, right = _tile(
            _claim(address, 1), target.rows, target.width, job.tile_rows, job.tile_width
        )
        if image >= job.images:
            return
        # Columns first..last are read. Of those, low..high exist.
        first, last = _start(across, image, left), _start(across, image, right - 1) + across.taps
        low, high = first if first > 0 else 0, last if last < source.width else source.width
        pitch = (last - first + PITCH - 1) & -PITCH
        slot_size = _whole_blocks(channels * pitch)
        ring = line + 4 * slot_size
        for slot in range(slots):
            held[slot] = -1
            for channel in range(channels):
                plane = _floats(ring + 4 * (slot * slot_size + channel * pitch))
                for x in range(low - first):
                    plane[x] = 0
                for x in range(high - first, pitch):
                    plane[x] = 0

        for y in range(top, bottom):
            start, column, used = _start(down, image, y), _floats(_weights(down, image, y)), 0
            for tap in range(slots):
                if column[tap] != 0:
                    row = _mirror(start + tap, source.rows)
                    slot = row % slots
                    decoded = ring + 4 * slot * slot_size
                    if held[slot] != row:
                        held[slot] = row
                        _transfer(source, image, row, low, high - low, decoded + 4 * (low - first), pitch, 0)
                    _integers(lines)[used], _floats(factors)[used] = decoded, column[tap]
                    used += 1
            _call(job.mix_lines, (lines, factors, used, line, slot_size))

            weights = _weights(across, image, left)
            if across.starts:
                starts = across.starts + image * across.starts_image_stride + 8 * left
                arguments = (line - 4 * first, pitch, starts, weights, across.taps, finished, out_pitch, right - left)
                _call(job.resample_lines, arguments)
            else:
                for channel in range(channels):
                    origin, result = line + 4 * (channel * pitch - first), finished + 4 * channel * out_pitch
                    for x in range(first, low):
                        _floats(origin)[x] = _floats(origin)[_mirror(x, source.width)]
                    for x in range(high, last):
                        _floats(origin)[x] = _floats(origin)[_mirror(x, source.width)]
                    for tap in range(across.taps):
                        _integers(shifts)[tap] = origin + 4 * (first + tap)
                    _call(job.mix_lines, (shifts, weights, across.taps, result, right - left))
            _transfer(target, image, y, left, right - left, finished, out_pitch, 1)


def compile_loop(name: str) -> tuple[str, str]:
    """The IR of one of the loops above, and the name of its C entry point."""
    compiled = numba.cfunc(types.void(types.int64), **_OPTIONS)(globals()[name])
    return compiled.inspect_llvm(), compiled.native_name
