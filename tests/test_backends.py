"""Choosing a back end, and the CPU back end's threads and cache."""

import concurrent.futures
import os
import re
import shutil
import threading

import pytest
import torch
from torch.testing import assert_close

import lpytorch as lp
from lpytorch import functional as LF
from lpytorch.backends import cache
from lpytorch.backends.cpu import emit, threads
from lpytorch.passes import pixelwise, separable
from tests.helpers import LOSSES, OPERATIONS, ROOT, picture, refuse, run_python, torchrun, value_and_gradient

USE = """
import os, sys, torch, lpytorch as lp

def use():
    lightness = lp.RGBToLab()(lp.Resize(4)(torch.full((3, 8, 8), 0.5)))[0, 0, 0]
    os.write(1, f"{lightness:.2f}\\n".encode())
"""


@pytest.mark.parametrize("name", [*OPERATIONS, *LOSSES])
def test_the_default_is_the_fused_path(name, monkeypatch, device):
    function = OPERATIONS.get(name) or (lambda x: LOSSES[name](x, x.flip(-1)))
    monkeypatch.setattr(pixelwise, "evaluate", refuse)
    monkeypatch.setattr(separable, "apply_filter", refuse)
    assert value_and_gradient(function, picture(2, 3, 8, 9, device=device))[1].isfinite().all()
    function(picture(2, 3, 8, 9, dtype=torch.uint8, device=device))
    with lp.backend("reference"), pytest.raises(AssertionError, match="the reference ran"):
        function(picture(2, 3, 8, 9))


def test_a_named_back_end_never_falls_back():
    with lp.backend("numba"):
        for call in (
            lambda: LF.convert(picture(3, 2, 2, dtype=torch.float64), "srgb", "lab"),
            lambda: LF.resize(torch.empty(3, 4, 4, device="meta"), 2),
            lambda: torch.func.vmap(lp.RGBToLab())(picture(2, 3, 2, 2)),
        ):
            with pytest.raises(RuntimeError, match="chosen by name"):
                call()


def test_the_environment_chooses_and_the_context_overrules(monkeypatch):
    monkeypatch.setattr(pixelwise, "evaluate", refuse)
    monkeypatch.setenv("LPYTORCH_BACKEND", "Reference")
    with lp.backend("numba"):
        lp.RGBToLab()(picture(3, 2, 2))
    with pytest.raises(AssertionError, match="the reference ran"):
        lp.RGBToLab()(picture(3, 2, 2))
    monkeypatch.setenv("LPYTORCH_BACKEND", "nmba")
    with pytest.raises(ValueError, match=r"LPYTORCH_BACKEND.*Did you mean 'numba'"):
        lp.RGBToLab()(picture(3, 2, 2))


def test_without_llvmlite_it_warns_once_and_works():
    done = run_python("-W", "always", "-c", f"import sys; sys.modules['llvmlite'] = None\n{USE}\nuse()")
    assert done.stdout.split() == ["53.39"]
    assert done.stderr.count("slower reference path") == 1


def test_import_loads_no_compiler_and_processes_fill_the_cache_at_once(tmp_path):
    code = """
assert not {"llvmlite", "pyvips"} & set(sys.modules)
for _ in range(4):
    if os.fork() == 0:
        use()
        os._exit(0)
assert [os.wait()[1] for _ in range(4)] == [0] * 4
from lpytorch.backends.cpu import native
native.compile_object = None  # A process that comes later compiles nothing.
use()
"""
    output = run_python("-c", USE + code, LPYTORCH_CACHE_DIR=tmp_path / "cache", LPYTORCH_BACKEND="numba").stdout
    assert output.split() == ["53.39"] * 5
    assert not list((tmp_path / "cache").glob("*.part"))


def test_a_damaged_shared_or_unusable_cache_only_costs_a_compilation(tmp_path, monkeypatch):
    monkeypatch.setenv("LPYTORCH_CACHE_DIR", str(tmp_path / "cache"))
    assert cache.cached("entry", lambda: b"first") == cache.cached("entry", refuse) == b"first"
    entry = tmp_path / "cache" / "entry"
    assert entry.parent.stat().st_mode & 0o077 == 0
    entry.write_bytes(entry.read_bytes()[:-1] + b"X")
    assert cache.cached("entry", lambda: b"second") == cache.cached("entry", refuse) == b"second"
    entry.parent.chmod(0o777)
    assert cache.cached("entry", lambda: b"third") == b"third"
    monkeypatch.setenv("LPYTORCH_CACHE_DIR", str(entry / "below a file"))
    assert cache.cached("entry", lambda: b"fourth") == b"fourth"


def test_new_sizes_and_draws_compile_nothing(monkeypatch):
    chain = torch.nn.Sequential(
        lp.RandomResizedCrop(20),
        lp.GaussianBlur(3),
        lp.ColorJitter(0.3, 0.3, 0.3, 0.1),
        lp.GrayBalance("lpy"),
        lp.RGBToLpy(),
    )
    chain(picture(3, 40, 50, dtype=torch.uint8))
    monkeypatch.setattr(emit, "RowPrinter", refuse)
    for size in range(21, 60, 3):
        assert chain(picture(size % 3 + 1, 3, size, 80 - size, dtype=torch.uint8)).shape[-2:] == (20, 20)


@pytest.mark.parametrize("team", [True, False])
def test_threads_change_no_bit(team, monkeypatch):
    if not team:
        monkeypatch.setattr(threads, "_start_team", None)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1000)
    image = picture(3, 300, 500)
    functions = [OPERATIONS[name] for name in ("balance_lpy", "blur", "hue")] + [lambda x: LF.resize(x, 111)]
    alone = [value_and_gradient(function, image) for function in functions]
    assert threads.thread_count(10**9, threads.threads()) == 1
    torch.set_num_threads(3)
    assert threads.thread_count(10**9, threads.threads()) == 3
    assert_close([value_and_gradient(function, image) for function in functions], alone, rtol=0, atol=0)
    assert torch.get_num_threads() == 3


def test_python_threads_may_call_at_once():
    image, start = picture(3, 64, 64), threading.Barrier(4)

    def convert(gamma):
        start.wait()
        return LF.convert(image, lp.rgb_space("threads", [(0.6, 0.3), (0.3, 0.6), (0.1, 0.1)], curve=gamma), "xyz")

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        first, second, third, fourth = pool.map(convert, [1.5, 1.5, 2.5, 2.5])
    assert torch.equal(first, second)
    assert torch.equal(third, fourth)


def test_a_fork_survives_its_parents_threads():
    code = """
import os, signal, torch, lpytorch as lp
torch.set_num_threads(2)
image = torch.rand(3, 512, 512)
expected = lp.functional.convert(image, "srgb", "lab").numpy()
if os.fork() == 0:
    signal.alarm(60)
    os._exit(int((lp.functional.convert(image, "srgb", "lab").numpy() != expected).any()))
print(os.wait()[1])
"""
    assert run_python("-c", code).stdout.strip() == "0"


def test_outputs_are_ordinary_tensors():
    result = LF.convert(picture(3, 1024, 1024), "srgb", "lpy")
    assert result.resize_(4, 1024, 1024).share_memory_().is_shared()


def test_the_distributed_example_learns_in_step(tmp_path):
    done = torchrun("examples.train_ddp", "--steps=60", "--device=cpu", LPYTORCH_CACHE_DIR=tmp_path / "cache")
    first, second = re.findall(r"loss (\S+) -> (\S+), weights sum to (\S+)", done.stdout)
    assert first == second
    assert "InputWarning" not in done.stderr
    assert float(first[1]) < 0.7 * float(first[0])


NAMELESS = """
import os, pwd, sys
for name in ("HOME", "USER", "LOGNAME", "LNAME", "USERNAME", "XDG_CACHE_HOME"):
    os.environ.pop(name, None)
def no_entry(user):
    raise KeyError(user)
pwd.getpwuid = no_entry
import torch, lpytorch as lp
from lpytorch.cli.main import main
lp.Resize(2)(torch.rand(3, 4, 4))
sys.exit(main(["info"]))
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX users")
def test_a_user_without_a_name_or_a_home(tmp_path):
    done = run_python("-W", "error::RuntimeWarning", "-c", NAMELESS, LPYTORCH_CACHE_DIR=None, TMPDIR=tmp_path)
    assert str(tmp_path) in done.stdout
    assert list(tmp_path.glob("lpytorch-*/cpu_*"))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_the_cache_folder_is_expanded_and_a_shared_one_is_reported_once(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("LPYTORCH_CACHE_DIR", "~/kernels")
    monkeypatch.setattr(cache, "_reported", set())
    cache.cached("first", lambda: b"code")
    assert (tmp_path / "kernels" / "first").exists()
    (tmp_path / "kernels").chmod(0o770)
    with pytest.warns(RuntimeWarning, match="other users can write.*LPYTORCH_CACHE_DIR") as caught:
        assert [cache.cached(name, lambda: b"new") for name in ("first", "second")] == [b"new"] * 2
    assert len(caught) == 1


def test_cached_kernels_are_not_used_once_the_code_that_prints_them_changes(tmp_path):
    shutil.copytree(ROOT / "lpytorch", tmp_path / "lpytorch", ignore=shutil.ignore_patterns("__pycache__"))
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import torch, lpytorch as lp; "
    code += "print(lp.functional.convert(torch.eye(3)[1].view(3, 1, 1), 'linear_srgb', 'xyz')[1].item())"
    printer, found = tmp_path / "lpytorch/backends/cpu/emit.py", []
    for _ in range(2):
        found.append(float(run_python("-c", code, LPYTORCH_CACHE_DIR=tmp_path / "cache").stdout))
        printer.write_text(printer.read_text("utf-8").replace("(float(np.float32(", "(2 * float(np.float32("), "utf-8")
    assert found[0] == pytest.approx(0.7152, abs=1e-3)
    assert found[1] != pytest.approx(0.7152, abs=1e-3)


def test_kernels_run_without_platformdirs(tmp_path):
    code = "import sys; sys.modules['platformdirs'] = None\n"
    code += "import torch, lpytorch as lp; lp.RGBToLab()(torch.rand(3, 4, 4))"
    run_python("-c", code, LPYTORCH_BACKEND="cpu", LPYTORCH_CACHE_DIR=None, TMPDIR=tmp_path)
    assert list(tmp_path.glob("lpytorch-*/cpu_*"))
