"""Sparing Triton's interpreter work that changes no result. `--exhaustive` and fresh processes get it unaltered."""

import importlib.util


def skip_idle_work():
    if importlib.util.find_spec("triton") is None:
        return
    from triton.language.semantic import TritonSemantic
    from triton.runtime.interpreter import FunctionRewriter, interpreter_builder

    # It would widen every 32-bit addition to look for overflow, and then report it only in debug mode.
    object.__setattr__(interpreter_builder.options, "sanitize_overflow", False)

    # It would parse each kernel again, to turn assigned Python numbers into tensors. A printed kernel assigns none.
    def rewrite_ast(self, rewrite=FunctionRewriter.rewrite_ast):
        return self.fn if self.fn.__code__.co_filename.startswith("<lpytorch kernel") else rewrite(self)

    # It would take a quarter of its time to find that two vectors of one length need no broadcasting.
    def broadcast_impl_value(self, a, b, broadcast=TritonSemantic.broadcast_impl_value):
        alike = a.type.is_block() and b.type.is_block() and a.handle.data.shape == b.handle.data.shape
        return (a, b) if alike else broadcast(self, a, b)

    FunctionRewriter.rewrite_ast, TritonSemantic.broadcast_impl_value = rewrite_ast, broadcast_impl_value
