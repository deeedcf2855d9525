"""A thin layer over llvmlite's builder for loops on vectors."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

from lpytorch.backends.cpu.native import address_of

BYTE, I32, I64, F32, F64 = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.FloatType(), ir.DoubleType()


def vector_of(kind: Any, like: Any) -> Any:
    return ir.VectorType(kind, like.type.count)


class Function(ir.IRBuilder):
    """A function of 64-bit integers, which hold addresses and counts, that returns nothing."""

    def __init__(self, arguments: int) -> None:
        function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [I64] * arguments), "kernel")
        super().__init__(function.append_basic_block())

    def finish(self) -> int:
        """Compile, and return the address."""
        self.ret_void()
        source = str(self.module)
        return address_of(source, lambda: (source, "kernel"))

    def pointer(self, address: Any) -> Any:
        return self.inttoptr(address, BYTE.as_pointer())

    def offset(self, pointer: Any, count: Any, size: Any = 1) -> Any:
        """`pointer` moved by `count` items of `size` bytes."""
        count, size = (I64(value) if isinstance(value, int) else value for value in (count, size))
        return self.gep(pointer, [self.mul(count, size)])

    def read(self, pointer: Any, kind: Any) -> Any:
        return self.load(self.bitcast(pointer, kind.as_pointer()), align=1)

    def write(self, pointer: Any, value: Any) -> None:
        self.store(value, self.bitcast(pointer, value.type.as_pointer()), align=1)

    def prefetch(self, pointer: Any) -> None:
        """A hint, which may point anywhere."""
        # To read, into every cache, as data.
        self._call_llvm("prefetch.p0", ir.VoidType(), [pointer, I32(0), I32(3), I32(1)])

    def variable(self, initial: Any) -> Any:
        with self.goto_entry_block():
            self.position_at_start(self.block)
            slot = self.alloca(initial.type)
        self.store(initial, slot)
        return slot

    def shuffle(self, first: Any, second: Any, lanes: Sequence[int]) -> Any:
        return self.shuffle_vector(first, second, ir.VectorType(I32, len(lanes))(list(lanes)))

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

    def splat(self, scalar: Any, lanes: int) -> Any:
        single = self.gather([scalar])
        return self.shuffle_vector(single, single, ir.VectorType(I32, lanes)(None))

    def multiply_add(self, a: Any, b: Any, total: Any) -> Any:
        return self.intrinsic("fmuladd", a, b, total)

    def intrinsic(self, name: str, *vectors: Any) -> Any:
        kind = vectors[0].type
        return self._call_llvm(f"{name}.v{kind.count}f32", kind, vectors)

    def _call_llvm(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        name, signature = f"llvm.{name}", ir.FunctionType(result, [argument.type for argument in arguments])
        return self.call(self.module.globals.get(name) or ir.Function(self.module, signature, name), arguments)

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        counter = self.variable(start)
        test, body, end = (self.append_basic_block() for _ in range(3))
        self.branch(test)
        self.position_at_end(test)
        index = self.load(counter)
        self.cbranch(self.icmp_signed("<", index, stop), body, end)
        self.position_at_end(body)
        yield index
        self.store(self.add(index, I64(step)), counter)
        self.branch(test)
        self.position_at_end(end)
