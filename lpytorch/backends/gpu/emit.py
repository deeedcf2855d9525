"""Print a trace as the source of a Triton kernel.

The kernel's arguments are: for each input and output a pointer and its image, channel, row and pixel strides; each
parameter, as a number or as a pointer and a stride; a pointer for the partial sums if there are any; and the pixels,
width and tiles of one image. Offsets are 64-bit, so tensors may exceed 2³¹ elements.
"""

import torch

from lpytorch.backends.plan import Layout
from lpytorch.compiler.program import Trace

_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "multiply_add": "tl.fma({}, {}, {})",
    # Plain `/` and `tl.sqrt` are approximate on a GPU, which would give grays a hue.
    "div": "tl.div_rn({}, {})",
    "sqrt": "tl.sqrt_rn({})",
    "neg": "{} * -1.0",
    "abs": "tl.abs({})",
    "floor": "tl.floor({})",
    "less": "{} < {}",
    "at_most": "{} <= {}",
    "equal": "{} == {}",
    "where": "tl.where({}, {}, {})",
    "and": "{} & {}",
    "or": "{} | {}",
    "xor": "{} ^ {}",
    "not": "~{}",
    "int_add": "{} + {}",
    "int_mul": "{} * {}",
    "shift_left": "{} << {}",
    "shift_right": "{} >> {}",
    "bits": "{}.to(tl.int32, bitcast=True)",
    "from_bits": "{}.to(tl.float32, bitcast=True)",
    "to_integer": "{}.to(tl.int32)",
    "to_float": "{}.to(tl.float32)",
}
_NARROWINGS = {
    torch.uint8: "{0}.to(tl.int32).to(tl.uint8)",
    torch.uint16: "{0}.to(tl.int32).to(tl.uint16)",
    torch.float16: "{0}.to(tl.float16)",
    torch.bfloat16: "{0}.to(tl.int16).to(tl.bfloat16, bitcast=True)",
    torch.float32: "{0}",
}


def pixel_kernel(
    trace: Trace, layouts: tuple[Layout, ...], per_image: tuple[bool, ...], one_row: bool, block: int
) -> str:
    """`per_image` says which parameters are tensors."""
    arguments: list[str] = []
    body = [
        "program = tl.program_id(0).to(tl.int64)",
        "image = program // tiles",
        f"pixel = (program - image * tiles) * {block} + tl.arange(0, {block})",
        "inside = pixel < pixels",
        *(["column = pixel"] if one_row else ["row = pixel // width", "column = pixel - row * width"]),
    ]
    for i, (form, layout) in enumerate(zip((*trace.inputs, *trace.outputs), layouts, strict=True)):
        arguments += [
            f"data{i}",
            *(f"{name}{i}: tl.int64" for name in ("image_step", "channel_step", "row_step", "pixel_step")),
        ]
        step = {"planar": 1, "interleaved": form.channels}.get(layout, f"pixel_step{i}")
        body.append(
            f"at{i} = data{i} + image * image_step{i} + column * {step}" + ("" if one_row else f" + row * row_step{i}")
        )
    for i, is_tensor in enumerate(per_image):
        arguments += [f"setting{i}", f"setting_step{i}: tl.int64"] if is_tensor else [f"setting{i}: tl.float32"]

    def place(operand: int, channel: int) -> str:
        return f"at{operand} + {channel}" + (
            "" if layouts[operand] == "interleaved" else f" * channel_step{operand}.to(tl.int64)"
        )

    for number, node in trace.nodes.items():
        match node.op:
            case "constant":
                value = f"tl.full([{block}], float('{node.value!r}'), tl.float32)"
            case "integer":
                value = f"tl.full([{block}], {node.value}, tl.int32)"
            case "parameter":
                i = node.value
                scalar = f"tl.load(setting{i} + image * setting_step{i})" if per_image[i] else f"setting{i}"
                value = f"tl.full([{block}], 1.0, tl.float32) * {scalar}"
            case "input":
                address = " + ".join([place(*node.value), *(f"v{offset}" for offset in node.args)])
                value = f"tl.load({address}, mask=inside).to(tl.float32)"
            case _:
                value = _EXPRESSIONS[node.op].format(*(f"v{arg}" for arg in node.args))
        body.append(f"v{number} = {value}")

    for operand, (form, channels) in enumerate(zip(trace.outputs, trace.stores, strict=True), len(trace.inputs)):
        for channel, number in enumerate(channels):
            body.append(
                f"tl.store({place(operand, channel)}, {_NARROWINGS[form.dtype].format(f'v{number}')}, mask=inside)"
            )
    for slot, number in enumerate(trace.sums):
        body.append(
            f"tl.store(sums + program * {len(trace.sums)} + {slot}, tl.sum(tl.where(inside, v{number}, 0.0), 0))"
        )
    arguments += [*["sums"] * bool(trace.sums), "pixels: tl.int64", "width: tl.int64", "tiles: tl.int64"]
    return "\n    ".join([f"def kernel({', '.join(arguments)}):", *body]) + "\n"
