"""A deterministic recipe that is exported from one picture gives the eager result at every size and aspect ratio."""

import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import lpytorch as lp
from benchmarks.recipes import MEAN, STD
from lpytorch import functional as LF
from tests.helpers import METHODS, picture
from tests.test_stack import Call

TO_FLOAT = lp.ToDtype(torch.float32, scale=True)
STEPS = {
    "eval": [lp.Resize(32), lp.CenterCrop(27)],
    "max_size": [lp.Resize(20, "bicubic", max_size=30)],
    "longer side": [lp.Resize(None, max_size=30, antialias=False)],
    "the example's own size": [lp.Resize((37, 50), "lanczos")],
    "nearest": [lp.Resize(16, "nearest-exact")],
    "a crop that may pad": [lp.CenterCrop(35)],
    "pad": [lp.Pad(3, padding_mode="reflect"), lp.Pad((1, 2), fill=9)],
    "blur": [lp.GaussianBlur(5, 1.0)],
    "colour": [lp.Grayscale(3), lp.LUT3D.identity(3), lp.ToneMap("rec2100_hlg"), lp.RGBToLab()],
    "sharpness and contrast": [TO_FLOAT, lambda x: LF.adjust_contrast(LF.adjust_sharpness(x, 2.0), 1.3)],
    "quarter turns": [TO_FLOAT, lambda x: LF.rotate(LF.rotate(x, 90, expand=True), 90)],
    "warp": [TO_FLOAT, lambda x: LF.rotate(x, 20)],
    "undistort": [TO_FLOAT, lambda x: LF.undistort(x, -0.1)],
    "a box that may lie outside": [TO_FLOAT, lambda x: LF.resized_crop(x, 5, 5, 30, 40, (9, 9))],
    **{method: [lp.GrayBalance(method)] for method in METHODS},
}
SIZES = [(33, 50), (50, 33), (32, 32), (37, 50), (20, 47), (41, 40), (1100, 90)]
DYNAMIC = (dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC),)


def model_of(name):
    recipe = lp.Compose([lp.ToImage(), *STEPS[name], TO_FLOAT, lp.Normalize(MEAN, STD)])
    return torch.nn.Sequential(recipe, torch.nn.Conv2d(3, 2, 1)).eval().requires_grad_(False)


@pytest.mark.parametrize("name", STEPS)
def test_every_size_in_torch_and_in_onnxruntime(name):
    model, example = model_of(name), picture(2, 3, 37, 50, dtype=torch.uint8)
    program = torch.export.export(model, (example,), dynamic_shapes=DYNAMIC)
    onnx = torch.onnx.export(program, dynamo=True, verbose=False).model_proto.SerializeToString()
    session, exported = onnxruntime.InferenceSession(onnx, providers=["CPUExecutionProvider"]), program.module()
    for size in SIZES:
        image = picture(3, 3, *size, dtype=torch.uint8)
        (found,) = session.run(None, {session.get_inputs()[0].name: image.numpy()})
        assert_close([exported(image), torch.from_numpy(found)], [model(image)] * 2, rtol=1e-3, atol=2e-3)


def test_a_step_whose_size_cannot_be_a_formula_says_so():
    with pytest.raises(ValueError, match="fixed sizes to export rotate with expand=True"):
        torch.export.export(
            Call(lambda x: LF.rotate(x, 20, expand=True)), (picture(2, 3, 9, 12),), dynamic_shapes=DYNAMIC
        )
