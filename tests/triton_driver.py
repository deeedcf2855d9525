"""Run lpytorch's real launch code through Triton's real binder and compiler, with a driver that launches nothing.

Usage: python -m tests.triton_driver COMPUTE_CAPABILITY. It prints what was compiled and launched, as JSON.
"""

import json
import sys
import types

import torch
import triton
from triton.backends.compiler import GPUTarget

import lpytorch as lp
from lpytorch import functional as LF
from lpytorch.backends.gpu import guard, launch
from tests.helpers import LOSSES, interleaved, picture, value_and_gradient

STREAM = 1234
report = {"binaries": [], "launches": []}


def load_binary(name, binary, shared, device):
    report["binaries"].append(binary[:4] == b"\x7fELF")
    return None, 1, 32, 0, 1024


def launcher(source, metadata):
    def record(x, y, z, stream, function, packed, launch_metadata, enter, leave, *arguments):
        assert (y, z, stream) == (1, 1, STREAM)
        for kind, argument in zip(source.signature.values(), arguments, strict=True):
            expected = torch.Tensor if kind[0] == "*" else {"i64": int, "fp32": float, "constexpr": int}[kind]
            assert isinstance(argument, expected), (kind, argument)
        report["launches"].append(x)

    return record


def exercise(height, width, amount):
    image = picture(2, 3, height, width)
    for space in ("lpy", "lab", "hsv", "oklch"):
        value_and_gradient(lambda x: LF.convert(x, "srgb", space), image)  # noqa: B023
    for dtype in (torch.uint8, torch.uint16, torch.float16, torch.bfloat16):
        LF.adjust_hue(interleaved(picture(2, 4, height, width, dtype=dtype)), amount)
    value_and_gradient(lambda v: LF.adjust_contrast(image[..., 1:, 1:], v), torch.ones(2))
    value_and_gradient(lambda x: LOSSES["delta_ciede2000"](x, image, image[:, 0] > 0.5), image)
    value_and_gradient(lambda x: LF.gaussian_blur(LF.resize(x, 4, "lanczos"), 5, amount), image)
    LF.rotate(image.to(torch.uint8), amount)
    lp.GrayBalance()(picture(2, 3, height, width, dtype=torch.uint8))


def main(capability):
    utilities = types.SimpleNamespace(
        load_binary=load_binary, get_device_properties=lambda _: {"max_shared_mem": 2**16}
    )
    driver = types.SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _: STREAM,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        launcher_cls=launcher,
        utils=utilities,
    )
    triton.runtime.driver.set_active(driver)
    # Nothing is computed, so CPU tensors may stand in, and the guard would rightly object.
    launch.start = guard.check = lambda *_: None
    with lp.backend("triton"):
        exercise(9, 13, 0.3)
        report["compiled"] = len(launch._filter_kernel.device_caches[0][0]) + launch._pixel_kernel.cache_info().currsize
        report["first_launches"] = len(report["launches"])
        compilations = []
        triton.knobs.runtime.jit_post_compile_hook = lambda **details: compilations.append(details["repr"])
        exercise(16, 32, 1.0)
        report["recompiled"] = compilations
    print(json.dumps(report))


if __name__ == "__main__":
    main(int(sys.argv[1]))
