"""A thin layer over llvmlite's builder, so that loops read like Python.

Running such code emits instructions: ``a + b`` on two `Number`s emits an addition, and ``with f.loop(n) as i`` a loop.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir

from lpytorch.backends.cpu.native import Processor

BYTE, I32, I64, F32, F64 = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()
# One AVX-512 register a value, or two of AVX2, where the second hides the latency of the first.
LANES = 16
NARROW = 8  # One register of AVX2.
CACHE_LINE = 64
FLOATS = ir.VectorType(F32, LANES)


def vector_of(kind: Any, like: Any) -> Any:
    return ir.VectorType(kind, like.type.count)


def _arithmetic(on_integers: str, on_floats: str = "", swap: bool = False) -> Callable[..., "Number"]:
    def method(self: "Number", other: Any) -> "Number":
        operands = self.value, self.f.lift(other, self.value.type)
        emit = getattr(self.f, on_integers if isinstance(self.value.type, ir.IntType) else on_floats)
        return Number(self.f, emit(*(operands[::-1] if swap else operands)))

    return method


def _comparison(op: str) -> Callable[..., Any]:
    def method(self: "Number", other: Any) -> "Number":
        compare = self.f.icmp_signed if isinstance(self.value.type, ir.IntType) else self.f.fcmp_unordered
        return Number(self.f, compare(op, self.value, self.f.lift(other, self.value.type)))

    return method


class Number:
    """A 64-bit integer, which may be an address; a condition; or floats. Division and remainder truncate."""

    def __init__(self, f: "Function", value: Any) -> None:
        self.f, self.value = f, value

    __add__, __radd__ = _arithmetic("add", "fadd"), _arithmetic("add", "fadd", swap=True)
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", swap=True)
    __mul__, __rmul__ = _arithmetic("mul", "fmul"), _arithmetic("mul", "fmul", swap=True)
    __floordiv__, __mod__, __truediv__ = _arithmetic("sdiv"), _arithmetic("srem"), _arithmetic("", "fdiv")
    __and__, __or__, __rshift__ = _arithmetic("and_"), _arithmetic("or_"), _arithmetic("ashr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")

    def choose(self, chosen: Any, otherwise: Any) -> "Number":
        return Number(self.f, self.f.select(self.value, self.f.lift(chosen), self.f.lift(otherwise)))

    def at_most(self, high: Any) -> "Number":
        return Number.choose(self > high, high, self)

    def at_least(self, low: Any) -> "Number":
        return Number.choose(self < low, low, self)

    def clamp(self, low: Any, high: Any) -> "Number":
        return self.at_most(high).at_least(low)

    def round_up(self, power_of_two: int) -> "Number":
        return (self + (power_of_two - 1)) & -power_of_two

    def to_float(self) -> "Number":
        return Number(self.f, self.f.sitofp(self.value, F32))

    def to_integer(self) -> "Number":
        """Defined for any float: it saturates at 32 bits, and NaN gives 0."""
        return Number(self.f, self.f.sext(self.f.call_llvm("fptosi.sat.i32.f32", I32, [self.value]), I64))

    def spread(self, lanes: int = LANES) -> "Number":
        return Number(self.f, self.f.splat(self.value, lanes))


class Array:
    """Items of `kind` at an address. For a vector, an index still counts its elements."""

    def __init__(self, address: Number, kind: Any) -> None:
        self.address, self.kind, element = address, kind, getattr(kind, "element", kind)
        self.size = {F32: 4, F64: 8}.get(element) or element.width // 8

    def at(self, index: Any) -> Any:
        return self.address + index * self.size

    def __getitem__(self, index: Any) -> Number:
        return Number(self.address.f, self.address.f.read(self.at(index), self.kind))

    def __setitem__(self, index: Any, value: Any) -> None:
        self.address.f.write(self.at(index), self.address.f.lift(value, self.kind))


class Variable:
    def __init__(self, f: "Function", initial: Any) -> None:
        self.f, self.slot = f, f.stack(f.lift(initial).type)
        self.set(initial)

    def get(self) -> Number:
        return Number(self.f, self.f.load(self.slot))

    def set(self, value: Any) -> None:
        self.f.store(self.f.lift(value), self.slot)


class _VolatileLoad(ir.LoadInstr):
    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("load", "load volatile", 1)


class Function(ir.IRBuilder):
    """A function of 64-bit integers, which hold addresses and counts, that returns nothing."""

    def __init__(self, arguments: int, processor: Processor) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [I64] * arguments), "kernel")
        super().__init__(function.append_basic_block())
        self.processor, self.arguments = processor, [Number(self, argument) for argument in function.args]
        self.codes: dict[Any, Any] = {}  # For floats that were read as integers: those. A copy then converts nothing.

    def source(self) -> str:
        self.ret_void()
        return str(self.module)

    def lift(self, value: Any, kind: Any = I64) -> Any:
        return value.value if isinstance(value, Number) else kind(value) if isinstance(value, int | float) else value

    def number(self, value: Any) -> Number:
        return Number(self, self.lift(value))

    def record(self, kind: Any, address: Number) -> Any:
        """A named tuple of 64-bit integers, read from memory."""
        return kind(*[Array(address, I64)[i] for i in range(len(kind._fields))])

    def read(self, address: Number, kind: Any) -> Any:
        return self.load(self.inttoptr(address.value, kind.as_pointer()), align=1)

    def write(self, address: Number, value: Any) -> None:
        self.store(value, self.inttoptr(address.value, value.type.as_pointer()), align=1)

    def stack(self, kind: Any) -> Any:
        with self.goto_entry_block():
            self.position_at_start(self.block)
            return self.alloca(kind)

    def room(self, size: int) -> Number:
        """The address of so many bytes on the stack. They start a cache line: across two, loads stall."""
        slot = self.stack(ir.ArrayType(BYTE, size))
        slot.align = CACHE_LINE
        return self.number(self.ptrtoint(slot, I64))

    def take(self, counter: Number, amount: Any = 1) -> Number:
        """Add to the integer at an address atomically, and give what it was."""
        pointer = self.inttoptr(counter.value, I64.as_pointer())
        return Number(self, self.atomic_rmw("add", pointer, self.lift(amount), "acq_rel"))

    def invoke_at(self, address: Number, *arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [I64] * len(arguments))
        self.call(self.inttoptr(address.value, kind.as_pointer()), [self.lift(value) for value in arguments])

    def opaque(self, number: Number) -> Number:
        """The same integer, about which the optimiser may assume nothing."""
        return Number(self, self.asm(ir.FunctionType(I64, [I64]), "", "=r,0", [number.value], side_effect=False))

    def from_memory(self, constant: float) -> Any:
        """A narrow vector that is read at each use, so that x86 makes it an operand and spends no register on it."""
        kind, name = ir.VectorType(F32, NARROW), f"constant {constant.hex()}"
        if name not in self.module.globals:
            stored = ir.GlobalVariable(self.module, kind, name)
            stored.linkage, stored.global_constant, stored.initializer = "private", True, kind(constant)
        load = _VolatileLoad(self.block, self.module.globals[name])
        self._insert(load)
        return load

    def prefetch(self, address: Number) -> None:
        """A hint, which may point anywhere: to read, into every cache, as data."""
        pointer = self.inttoptr(address.value, BYTE.as_pointer())
        self.call_llvm("prefetch.p0", ir.VoidType(), [pointer, I32(0), I32(3), I32(1)])

    def shuffle(self, first: Any, second: Any, lanes: Sequence[int]) -> Any:
        return self.shuffle_vector(first, second, ir.VectorType(I32, len(lanes))(list(lanes)))

    def permute(self, halves: Sequence[Any], indices: Any) -> Any:
        """Each lane takes the one of these 32 floats that the lowest five bits of its index name. It needs AVX-512."""
        return self.call_llvm("x86.avx512.vpermi2var.ps.512", FLOATS, [halves[0], indices, halves[1]])

    def join(self, vectors: Sequence[Any]) -> Any:
        """Concatenate vectors, whose number is a power of two."""
        while len(vectors) > 1:
            vectors = [
                self.shuffle(a, b, range(2 * a.type.count)) for a, b in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        return vectors[0]

    def gather(self, scalars: Sequence[Any]) -> Any:
        vector = ir.VectorType(scalars[0].type, len(scalars))(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self.insert_element(vector, scalar, I32(lane))
        return vector

    def lane(self, vector: Any, index: int) -> Number:
        """Of a vector of integers."""
        return Number(self, self.sext(self.extract_element(vector, I32(index)), I64))

    def splat(self, scalar: Any, lanes: int) -> Any:
        single = self.gather([scalar])
        return self.shuffle_vector(single, single, ir.VectorType(I32, lanes)(None))

    def multiply_add(self, a: Any, b: Any, total: Any) -> Any:
        return self.intrinsic("fmuladd", *map(self.lift, (a, b, total)))

    def intrinsic(self, name: str, *vectors: Any) -> Any:
        kind = vectors[0].type
        return self.call_llvm(f"{name}.v{kind.count}f32", kind, vectors)

    def call_llvm(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        name, signature = f"llvm.{name}", ir.FunctionType(result, [argument.type for argument in arguments])
        return self.call(self.module.globals.get(name) or ir.Function(self.module, signature, name), arguments)

    def when(self, condition: Number) -> Any:
        return self.if_then(condition.value)

    def leave_if(self, condition: Number) -> None:
        with self.when(condition):
            self.ret_void()

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any = None, step: Any = 1) -> Iterator[Number]:
        """As `range`, upward."""
        start, stop = (0, start) if stop is None else (start, stop)
        counter = Variable(self, start)
        test, body, end = (self.append_basic_block() for _ in range(3))
        self.branch(test)
        self.position_at_end(test)
        index = counter.get()
        self.cbranch((index < stop).value, body, end)
        self.position_at_end(body)
        yield index
        counter.set(index + step)
        self.branch(test)
        self.position_at_end(end)
