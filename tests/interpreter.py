"""Sparing Triton's interpreter work that changes no result. `--exhaustive` and fresh processes get it unaltered."""

import importlib.util


def skip_idle_work():
    if importlib.util.find_spec("triton") is None:
        return
    from triton.runtime.interpreter import FunctionRewriter, interpreter_builder

    # It would widen every 32-bit addition to look for overflow, and then report it only in debug mode.
    object.__setattr__(interpreter_builder.options, "sanitize_overflow", False)

    # It would parse each kernel again, to turn assigned Python numbers into tensors. A printed kernel assigns none.
    def rewrite_ast(self, rewrite=FunctionRewriter.rewrite_ast):
        return self.fn if self.fn.__code__.co_filename.startswith("<lpytorch kernel") else rewrite(self)

    FunctionRewriter.rewrite_ast = rewrite_ast
    _skip_repeated_type_checks()
    _keep_what_types_imply()


def _skip_repeated_type_checks():
    """Most operands have one type already, and one shape or none."""
    import numpy as np
    import triton.language as tl
    from triton.language.semantic import TritonSemantic
    from triton.runtime import interpreter

    plain = {id(tl.float32): np.float32, id(tl.int32): np.int32}

    def spread(scalar, block):
        data = np.empty(block.handle.data.shape, plain[id(scalar.type)])
        data[...] = scalar.handle.data
        return tl.tensor(interpreter.TensorHandle(data, scalar.type), block.type.with_element_ty(scalar.type))

    def broadcast_impl_value(self, a, b, broadcast=TritonSemantic.broadcast_impl_value):
        if self.builder is interpreter.interpreter_builder:
            blocks = a.type.is_block(), b.type.is_block()
            if blocks == (False, False) or (blocks == (True, True) and a.handle.data.shape == b.handle.data.shape):
                return a, b
            if blocks == (True, False) and id(b.type) in plain:
                return a, spread(b, a)
            if blocks == (False, True) and id(a.type) in plain:
                return spread(a, b), b
        return broadcast(self, a, b)

    def check_types(self, a, b, *flags, check=TritonSemantic.binary_op_type_checking_impl, **options):
        if type(a) is type(b) is tl.tensor and a.dtype is b.dtype and id(a.dtype) in plain:
            return self.broadcast_impl_value(a, b)
        return check(self, a, b, *flags, **options)

    TritonSemantic.broadcast_impl_value, TritonSemantic.binary_op_type_checking_impl = broadcast_impl_value, check_types


def _keep_what_types_imply():
    """It would work out a value's shape, and NumPy's name for its type, anew for each operation."""
    import triton.language as tl
    from triton.runtime import interpreter

    def init(self, handle, kind, first=tl.tensor.__init__):
        known = vars(kind).get("_of_its_values")
        if known is None:
            first(self, handle, kind)
            kind._of_its_values = {**vars(self), "handle": None}
        else:
            vars(self).update(known, handle=handle)

    def with_element_ty(self, element, first=tl.block_type.with_element_ty):
        key = self.name, element.name
        return blocks.get(key) or blocks.setdefault(key, first(self, element))

    def numpy_type(kind, first=interpreter._get_np_dtype):
        if kind.name not in numpy_types:
            numpy_types[kind.name] = first(kind)
        return numpy_types[kind.name]

    def block_type(self, element, shape, first=interpreter.InterpreterBuilder.get_block_ty):
        key = element.name, *map(int, shape)
        return blocks.get(key) or blocks.setdefault(key, first(self, element, shape))

    blocks, numpy_types = {}, {}
    interpreter.InterpreterBuilder.get_block_ty = block_type
    tl.tensor.__init__, tl.block_type.with_element_ty, interpreter._get_np_dtype = init, with_element_ty, numpy_type
