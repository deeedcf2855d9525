"""The command over folders."""

import os
import struct
import subprocess
import sys
import time
from unittest.mock import Mock

import PIL.Image
import pytest
import pyvips
from torchvision.transforms.v2 import functional as TF

from examples.photos import photo
from lpytorch import functional as LF
from lpytorch.cli.main import main
from tests.helpers import run_python, torchrun

IMAGE = TF.to_pil_image(LF.resize(photo("chelsea"), 200))


def fill(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        IMAGE.save(folder / name, "PCX" if name.endswith(".mp4") else None)  # Any format that it does not read.
    return folder


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def balance(*arguments):
    return main(["balance", *map(str, arguments)])


def test_names_and_subfolders_are_kept_and_inputs_untouched(tmp_path, capsys):
    names = ["IMG_1.JPG", "отпуск/море 海.jpeg", "a/b/shot[1].png", "-dash.TIFF", os.fsdecode(b"caf\xe9.webp")]
    folder = fill(tmp_path / "in", [*names, "moving.mp4", ".hidden/x.png"])
    (folder / "._IMG_1.JPG").write_bytes(b"resource fork")
    (folder / "a" / "loop").symlink_to(folder)
    before = contents(folder)
    assert balance(folder, folder / names[0], "-o", tmp_path / "out") == 0
    assert sorted(contents(tmp_path / "out")) == sorted(names)
    assert contents(folder) == before
    assert "1 .mp4" in capsys.readouterr().err


def test_existing_outputs_are_skipped_unless_overwritten(tmp_path, capsys):
    folder = fill(tmp_path, ["a.png", "b.png"])
    assert balance(folder, "-o", folder / "out") == 0
    (folder / "out" / "a.png").write_bytes(b"mine")
    assert balance(folder, "-o", folder / "out") == 0
    assert "0 written, 2 skipped" in capsys.readouterr().out
    assert contents(folder / "out")["a.png"] == b"mine"
    assert balance(folder, "-o", folder / "out", "--overwrite") == 0
    assert contents(folder / "out") == dict.fromkeys(["a.png", "b.png"], (folder / "out" / "b.png").read_bytes())


def test_an_input_is_never_an_output(tmp_path, capsys):
    folder = fill(tmp_path / "in", ["a.png"])
    (tmp_path / "alias").symlink_to(folder)
    before = contents(folder)
    for output in (folder, tmp_path / "alias", folder / "new" / ".."):
        assert balance(folder, "-o", output, "--overwrite") == 1
        assert "is an input" in capsys.readouterr().err
    assert contents(folder) == before


def test_problems_are_named_and_the_rest_go_on(tmp_path, capsys):
    fill(tmp_path, ["one/same.png", "two/same.png", "one/fine.png", "moving.mp4"])
    (tmp_path / "two" / "empty.jpg").touch()
    (tmp_path / "bare").mkdir()
    assert (
        balance(
            *[tmp_path / name for name in ("one", "two", "missing.jpg", "bare", "moving.mp4")], "-o", tmp_path / "out"
        )
        == 1
    )
    assert list(contents(tmp_path / "out")) == ["fine.png"]
    errors = capsys.readouterr().err
    for message in (
        "would share the output",
        "empty.jpg: the file is empty",
        "missing.jpg: no such",
        "bare: holds no",
        "moving.mp4: it is not",
    ):
        assert message in errors


def test_preview(tmp_path):
    assert (
        balance(
            fill(tmp_path / "in", ["a.png", "б.jpg", "c.tif"]), "-o", tmp_path / "out", "--preview", "--method", "lpy"
        )
        == 0
    )
    with PIL.Image.open(tmp_path / "out" / "lpytorch-preview.png") as sheet:
        before, after = (TF.pil_to_tensor(sheet.crop((left, 30, left + 280, 200))) for left in (10, 318))
    assert LF.estimate_illuminant(before)[0] > 1.3
    assert LF.estimate_illuminant(after)[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["resize", "--size", "0"], "WIDTHxHEIGHT"),
        (["blur", "--sigma", "nan"], "from 0.01"),
        (["balance", "--device", "cuda:99"], "--device cpu"),
    ],
)
def test_wrong_usage(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, str(tmp_path), "-o", str(tmp_path / "out")])
    assert message in capsys.readouterr().err


def test_info(capsys):
    assert main(["info"]) == 0
    assert "back end on cpu   cpu," in capsys.readouterr().out


def test_a_missing_extra_is_explained(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pyvips", None)
    assert balance(tmp_path, "-o", tmp_path / "out") == 2
    assert "pyvips[binary]" in capsys.readouterr().err


def test_a_killed_run_resumes_to_the_same_files(tmp_path):
    folder = fill(tmp_path / "in", [f"{number}.jpg" for number in range(150)])
    with subprocess.Popen([sys.executable, "-m", "lpytorch", "balance", folder, "-o", tmp_path / "killed"]) as process:
        while process.poll() is None and len(list((tmp_path / "killed").glob("*.jpg"))) < 5:
            time.sleep(0.005)
        process.kill()
    assert 5 <= len(list((tmp_path / "killed").glob("*.jpg"))) < 150
    assert balance(folder, "-o", tmp_path / "killed") == balance(folder, "-o", tmp_path / "whole") == 0
    assert contents(tmp_path / "killed") == contents(tmp_path / "whole")


def test_ranks_share_the_files_and_outlast_a_failure(tmp_path):
    folder = fill(tmp_path / "in", [f"{number}.jpg" for number in range(9)])
    (folder / "bad.jpg").write_bytes(b"\xff\xd8\xff")
    done = torchrun("lpytorch", "balance", folder, "-o", tmp_path / "out", check=False)
    assert done.returncode == 1
    assert "rank 0: 5 written" in done.stdout
    assert "rank 1: 4 written" in done.stdout
    assert len(contents(tmp_path / "out")) == 9


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.exhaustive
def test_memory_does_not_grow_with_750_files_and_100_megapixels_fit(tmp_path):
    few = fill(tmp_path / "few", [f"{number}.jpg" for number in range(50)])
    many = fill(tmp_path / "many", [f"{number}.jpg" for number in range(750)])
    pyvips.Image.new_from_file(str(few / "0.jpg")).replicate(34, 50).jpegsave(str(tmp_path / "huge.jpg"))
    code = """
import re, sys
from lpytorch.cli.main import main
for number, path in enumerate(sys.argv[2:]):
    assert main(["balance", path, "-o", f"{sys.argv[1]}/{number}"]) == 0
    print("peak", re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""
    output = run_python("-c", code, tmp_path / "out", few, many, tmp_path / "huge.jpg").stdout
    after_few, after_many, after_huge = (int(line.split()[1]) / 1024 for line in output.splitlines() if "peak" in line)
    assert "750 written" in output
    assert after_many - after_few < 40  # Megabytes. Keeping the pixels would take 125.
    assert after_huge - after_few < 1500


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"RANK": 0, "WORLD_SIZE": 4}, 1),
        ({"WORLD_SIZE": 4}, 4),
        ({"RANK": 3}, 4),
        ({"RANK": 5, "WORLD_SIZE": 4}, 4),
        ({"RANK": "", "WORLD_SIZE": "x"}, 4),
    ],
)
def test_stray_variables_lose_no_file_silently(variables, count, tmp_path, monkeypatch, capsys):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert balance(fill(tmp_path / "in", [f"{i}.png" for i in range(4)]), "-o", tmp_path / "out") == 0
    assert len(contents(tmp_path / "out")) == count
    assert ("only its share, 1 of 4 files" in capsys.readouterr().err) == (count == 1)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
def test_outputs_keep_their_inputs_permissions(tmp_path):
    modes, folder = {"private.png": 0o600, "shared.png": 0o664}, fill(tmp_path / "in", ["private.png", "shared.png"])
    for name, mode in modes.items():
        (folder / name).chmod(mode)
    assert balance(folder, "-o", tmp_path / "out", "--preview") == 0
    found = {path.name: path.stat().st_mode & 0o777 for path in (tmp_path / "out").iterdir()}
    assert found == {**modes, "lpytorch-preview.png": 0o600}


@pytest.mark.parametrize(
    ("name", "target", "error", "cause"),
    [
        ("a.png", "lpytorch.cli.main._edit", OSError("libtorch_cpu.so: failed to map segment"), "failed to map"),
        (
            "a.png",
            "lpytorch.cli.files.base.to_tensor",
            pyvips.Error("vips_tracked", "out of memory -- size == 9 GB"),
            "not enough memory",
        ),
        ("a.bmp", "lpytorch.cli.files.base.from_pil", MemoryError(), "not enough memory"),
        ("a.png", "lpytorch.cli.worker.write_atomically", OSError(28, "No space left on device"), "No space left"),
    ],
)
def test_a_failure_is_given_its_true_cause(name, target, error, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(target, Mock(side_effect=error))
    assert balance(fill(tmp_path / "in", [name]), "-o", tmp_path / "out") == 1
    message = capsys.readouterr().err
    assert cause in message
    assert not any(word in message for word in ("damaged", "extra"))


@pytest.mark.parametrize("subsampling", [1, 2])
def test_a_ycbcr_tiff_keeps_its_colours_and_gains_no_alpha(subsampling, tmp_path):
    luma, *chroma = PIL.Image.new("RGB", (1, 1), (200, 100, 50)).convert("YCbCr").getpixel((0, 0))
    data = bytes([luma] * subsampling**2 + chroma) * (16 // subsampling) ** 2
    tags = {
        256: [16],
        257: [16],
        258: [8],
        259: [1],
        262: [6],
        273: [8],
        277: [3],
        278: [16],
        279: [len(data)],
        530: [subsampling] * 2,
    }
    entries = [struct.pack("<HHIHH", tag, 3, len(values), *[*values, 0][:2]) for tag, values in tags.items()]
    directory = struct.pack("<H", len(tags)) + b"".join(entries) + bytes(4)
    (tmp_path / "a.tif").write_bytes(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + directory)
    assert main(["resize", str(tmp_path / "a.tif"), "-o", str(tmp_path / "out"), "--size", "8"]) == 0
    with PIL.Image.open(tmp_path / "out" / "a.tif") as image:
        assert (image.mode, image.getpixel((4, 4))) == ("RGB", pytest.approx((200, 100, 50), abs=2))
