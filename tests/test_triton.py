"""What is particular to the Triton back end. Its results are checked by the contract suite."""

import json

import pytest
import torch
from torch.testing import assert_close
from torchvision.transforms import v2

import lpytorch as lp
from lpytorch import functional as LF
from lpytorch.backends import choice
from tests.helpers import picture, reference, run_python, value_and_gradient

launch = pytest.importorskip("lpytorch.backends.gpu.launch")


@pytest.mark.parametrize("capability", [80, 90])
def test_kernels_compile_for_gpus_once(capability, tmp_path):
    done = run_python("-m", "tests.triton_driver", capability, TRITON_INTERPRET=None, TRITON_CACHE_DIR=tmp_path)
    report = json.loads(done.stdout)
    assert report["compiled"] >= 20
    assert all(report["binaries"])
    assert len(report["launches"]) == 2 * report["first_launches"]
    assert report["recompiled"] == []


@pytest.fixture
def as_default(monkeypatch, device):
    """Triton as the default for the test's device, before its first use."""
    monkeypatch.setitem(choice._BY_DEVICE, torch.device(device).type, "triton")
    monkeypatch.setattr(choice, "_warned", set())
    monkeypatch.setattr(launch, "_verdicts", {})
    monkeypatch.setattr(launch, "_failures", {})


@pytest.fixture
def launches(monkeypatch, as_default, device):
    LF.convert(picture(3, 2, 2, device=device), "srgb", "lpy")
    seen, original = [], launch._launch
    monkeypatch.setattr(launch, "_launch", lambda *args, **kwargs: seen.append(args) or original(*args, **kwargs))
    return seen


def test_launch_counts(launches, device):
    image = picture(2, 3, 8, 9, device=device)
    for call, count in [
        (lambda: LF.convert(image, "hsv", "oklch"), 1),
        (lambda: value_and_gradient(lambda x: LF.convert(x, "srgb", "lab"), image), 2),
        (lambda: value_and_gradient(lambda x: lp.LpyLoss()(x, image), image), 1),
        (lambda: LF.rotate(image.to(torch.uint8), 20), 1),
        (lambda: LF.gray_balance(image), 2),
        (lambda: LF.resize(image, 4, "lanczos"), 4),
        (lambda: lp.RandomResizedCrop(4, per_sample=True)(image), 4),
        (lambda: lp.ColorJitter(0.3, 0.3, 0.3, 0.1, per_sample=True)(image), 2),
    ]:
        launches.clear()
        call()
        assert len(launches) == count


def test_offsets_beyond_32_bits(device):
    """The pages between the three small planes are never touched, so they cost no memory on the CPU."""
    memory = torch.empty(2**32 + 64, dtype=torch.uint8, device=device)
    for strides in ((2**31, 8, 1), (8, 2**31, 1), (8, 1, 2**31)):
        image = memory.as_strided((3, 3, 3), strides).copy_(picture(3, 3, 3, dtype=torch.uint8))
        for name in ["triton", "numba"][: 1 + (device == "cpu")]:
            with lp.backend(name):
                assert_close(LF.convert(image, "srgb", "lpy"), reference(LF.convert, image, "srgb", "lpy"))


def test_the_guard_catches_wrong_results(as_default, monkeypatch, device):
    monkeypatch.setattr(launch, "_launch", lambda kernel, programs, device, *arguments, **_: None)
    monkeypatch.setattr(torch, "empty_strided", lambda shape, strides, **options: torch.zeros(shape, **options))
    image = picture(3, 4, 4, device=device)
    with pytest.warns(RuntimeWarning, match="disagrees") as caught:
        results = [LF.convert(image, "srgb", "lab"), LF.resize(image, 2)]
    assert len(caught) == 1
    assert_close(results, [reference(LF.convert, image, "srgb", "lab"), reference(LF.resize, image, 2)])
    with lp.backend("triton"), pytest.raises(RuntimeError, match=r"chosen by name.*disagrees"):
        LF.convert(image, "srgb", "lab")


def test_a_kernel_that_fails_to_build_later_falls_back_once(launches, monkeypatch, device):
    class Broken:
        def __getitem__(self, grid):
            raise OSError("no C compiler")

    image = picture(3, 4, 4, device=device).requires_grad_()
    result, broken = LF.convert(image, "srgb", "lab"), Broken()
    monkeypatch.setattr(launch, "_pixel_kernel", lambda *_: broken)
    with pytest.warns(RuntimeWarning, match="no C compiler") as caught:
        result.sum().backward()
        LF.convert(image, "srgb", "lab")
    assert len(caught) == 1
    assert_close(image.grad, reference(value_and_gradient, lambda x: LF.convert(x, "srgb", "lab"), image)[1])


def test_cpu_tensors_need_the_interpreter():
    code = "import torch, lpytorch as lp; lp.RGBToLab()(torch.rand(3, 2, 2))"
    done = run_python("-c", code, check=False, TRITON_INTERPRET=None, LPYTORCH_BACKEND="triton")
    assert "TRITON_INTERPRET=1" in done.stderr


def test_a_cuda_graph_captures_a_chain_on_a_side_stream(device):
    if not device.startswith("cuda"):
        pytest.skip("needs --device cuda")
    chain = v2.Compose([lp.Resize(16), lp.GaussianBlur(3, 1.0), lp.GrayBalance(), lp.RGBToLpy()])
    image, stream, graph = picture(4, 3, 32, 32, device=device), torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        chain(image)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        result = chain(image)
    image.copy_(picture(4, 3, 32, 32))
    graph.replay()
    assert_close(result, chain(image))
