"""The command on files as people have them. Pillow and OpenCV write and read them, as outside witnesses."""

import io
import struct
import zlib

import cv2
import numpy as np
import PIL.Image
import PIL.ImageCms
import PIL.ImageOps
import PIL.PngImagePlugin
import pytest
import pyvips
import torch
from torch.testing import assert_close
from torchvision.transforms.v2 import functional as TF

from examples.photos import photo
from lpytorch import functional as LF
from lpytorch.cli.main import main
from lpytorch.sources.profiles import matching_space

PIXELS = LF.resize(photo("coffee"), (40, 60))
IMAGE = TF.to_pil_image(PIXELS)


@pytest.fixture
def edit(tmp_path):
    def run(path, command, *options, status=0):
        assert main([command, str(path), "-o", str(tmp_path / "out"), "--overwrite", *options]) == status
        return tmp_path / "out" / path.name

    return run


def pixels_of(path, mode=None):
    with PIL.Image.open(path) as image:
        return TF.pil_to_tensor(image.convert(mode) if mode else image)


def built_in_profile(name):
    return bytes(pyvips.Operation.call("profile_load", name))


def with_gamma(profile, gamma):
    """The same primaries with a pure power curve."""
    data = bytearray(profile)
    for entry in range(132, 132 + 12 * int.from_bytes(data[128:132], "big"), 12):
        if data[entry + 1 : entry + 4] == b"TRC":
            start = int.from_bytes(data[entry + 4 : entry + 8], "big")
            data[start : start + 14] = b"curv" + struct.pack(">IIH", 0, 1, round(gamma * 256))
    return bytes(data)


@pytest.mark.parametrize(("suffix", "options"), [("png", {}), ("tif", {}), ("webp", {"lossless": True, "exact": True})])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA"])
def test_lossless_files_hold_the_librarys_result(suffix, options, mode, edit, tmp_path):
    image, path = IMAGE.convert(mode), tmp_path / f"in.{suffix}"
    if "A" in mode:
        image.putalpha(PIL.Image.linear_gradient("L").resize(IMAGE.size))
    image.save(path, **options)
    stored = pixels_of(path)
    assert torch.equal(
        pixels_of(edit(path, "balance", "--method", "lpy", "--strength", "0.5")), LF.gray_balance(stored, "lpy", 0.5)
    )
    assert torch.equal(pixels_of(edit(path, "resize", "--size", "20")), LF.resize(stored, 20))
    assert torch.equal(pixels_of(edit(path, "blur", "--sigma", "1")), LF.gaussian_blur(stored, 9, 1.0))


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_sixteen_bits_are_kept(suffix, channels, edit, tmp_path):
    stored, path = np.random.default_rng(0).integers(1, 65536, (9, 12, channels), np.uint16), tmp_path / f"in.{suffix}"
    cv2.imwrite(str(path), stored)
    found = np.atleast_3d(cv2.imread(str(edit(path, "resize", "--size", "4x3")), cv2.IMREAD_UNCHANGED))
    assert_close(torch.from_numpy(found).permute(2, 0, 1), LF.resize(torch.from_numpy(stored).permute(2, 0, 1), (3, 4)))


def test_a_float_tiff_is_linear(edit, tmp_path):
    path, uncompressed = tmp_path / "in.tif", [cv2.IMWRITE_TIFF_COMPRESSION, 1]
    cv2.imwrite(str(path), np.array([[[0.0] * 3, [4.0] * 3]], np.float32), uncompressed)
    assert cv2.imread(str(edit(path, "resize", "--size", "1x1")), cv2.IMREAD_UNCHANGED).tolist() == [[[2.0] * 3]]


def test_pngsuite(test_data, edit):
    paths = sorted((test_data / "pngsuite").glob("*.png"))
    assert len(paths) == 14
    for path in paths:
        same = edit(path, "balance", "--strength", "0")
        assert_close(pixels_of(same, "RGBA"), pixels_of(path, "RGBA"), rtol=0, atol=0, msg=path.name)
        for output in (
            same,
            edit(path, "balance"),
            edit(path, "blur", "--sigma", "2"),
            edit(path, "resize", "--size", "9"),
        ):
            assert output.read_bytes()[24] == max(path.read_bytes()[24], 8), path.name
            with PIL.Image.open(output) as after, PIL.Image.open(path) as before:
                assert after.info.get("gamma") == before.info.get("gamma")


@pytest.mark.parametrize(
    ("chunks", "middle"),
    [
        ({}, 188),
        ({b"gAMA": struct.pack(">I", 100000)}, 128),
        ({b"gAMA": struct.pack(">I", 55556)}, 174),
        ({b"cICP": bytes([12, 8, 0, 1])}, 128),
    ],
)
def test_png_color_chunks_are_obeyed_and_kept(chunks, middle, edit, tmp_path):
    buffer = io.BytesIO()
    PIL.Image.fromarray(np.array([[[0] * 3, [255] * 3]], np.uint8)).save(buffer, "PNG")
    added = b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks.items()
    )
    (tmp_path / "in.png").write_bytes(buffer.getvalue()[:33] + added + buffer.getvalue()[33:])
    output = edit(tmp_path / "in.png", "resize", "--size", "1x1")
    assert pixels_of(output).flatten().tolist() == [middle] * 3
    assert added in output.read_bytes()


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", [3, 6])
def test_rotation_and_metadata(suffix, orientation, edit, tmp_path):
    exif, path = PIL.Image.Exif(), tmp_path / f"in.{suffix}"
    exif[0x0112], exif[0x010E] = orientation, "A cup"
    xmp = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">rated</x:xmpmeta>'
    IMAGE.save(
        path, exif=exif, xmp=xmp, dpi=(300, 300), quality=100, **({"compression": "jpeg"} if suffix == "tif" else {})
    )
    with PIL.Image.open(path) as before, PIL.Image.open(edit(path, "resize", "--size", "30x24")) as after:
        assert (after.format, after.getexif()[0x010E]) == (before.format, "A cup")
        assert after.info.get("xmp") == before.info.get("xmp")
        assert after.info.get("dpi") == pytest.approx(before.info.get("dpi"), abs=0.01)
        shown, expected = (TF.pil_to_tensor(PIL.ImageOps.exif_transpose(image)) for image in (after, before))
    assert (shown.float() - LF.resize(expected, (24, 30))).abs().mean() < 5


@pytest.mark.parametrize("suffix", ["png", "tif", "webp", "jpg"])
def test_display_p3_is_edited_in_its_own_gamut(suffix, edit, tmp_path):
    """libvips's P3 profile has its red 0.001 off in xy, and the command follows the profile: hence one code."""
    profile, path = built_in_profile("p3"), tmp_path / f"in.{suffix}"
    IMAGE.save(path, icc_profile=profile, lossless=True, subsampling=0)
    with PIL.Image.open(edit(path, "balance", "--method", "lpy", "--quality", "100")) as after:
        assert after.info["icc_profile"] == profile
        assert_close(
            TF.pil_to_tensor(after),
            LF.gray_balance(pixels_of(path), "lpy", space="display_p3"),
            rtol=0,
            atol=4 if suffix == "jpg" else 1,
        )


def test_profiles_are_recognised_by_what_they_do(edit, tmp_path):
    srgb = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()
    assert matching_space(srgb) == "srgb"
    PIL.Image.fromarray(np.array([[[0] * 3, [255] * 3]], np.uint8)).save(
        tmp_path / "in.png", icc_profile=with_gamma(srgb, 1.8)
    )
    assert pixels_of(edit(tmp_path / "in.png", "resize", "--size", "1x1")).flatten().tolist() == [174] * 3


def test_any_other_profile_goes_through_the_color_engine(edit, tmp_path, monkeypatch):
    monkeypatch.setattr("lpytorch.cli.profiles.matching_space", lambda *_: None)
    image = IMAGE.copy()
    image.putalpha(PIL.Image.linear_gradient("L").resize(IMAGE.size).point(lambda level: level // 2 + 100))
    image.save(tmp_path / "in.png", icc_profile=built_in_profile("p3"))
    expected = LF.resize(TF.pil_to_tensor(image), 20, space="display_p3")
    assert_close(pixels_of(edit(tmp_path / "in.png", "resize", "--size", "20")), expected, rtol=0, atol=1)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
@pytest.mark.parametrize("tagged", [False, True])
def test_cmyk_stays_cmyk_and_looks_the_same(suffix, tagged, edit, tmp_path):
    profile, path = built_in_profile("cmyk"), tmp_path / f"in.{suffix}"
    press, screen = PIL.ImageCms.ImageCmsProfile(io.BytesIO(profile)), PIL.ImageCms.createProfile("sRGB")

    def look(image):
        return TF.pil_to_tensor(
            PIL.ImageCms.profileToProfile(image, press, screen, 1, "RGB") if tagged else image.convert("RGB")
        )

    inks = PIL.ImageCms.profileToProfile(IMAGE, screen, press, 1, "CMYK") if tagged else IMAGE.convert("CMYK")
    inks.save(path, **({"icc_profile": profile} if tagged else {}))
    with PIL.Image.open(path) as before, PIL.Image.open(edit(path, "resize", "--size", "20")) as after:
        assert (after.mode, after.info.get("icc_profile")) == ("CMYK", before.info.get("icc_profile"))
        assert LF.delta_e(look(after), LF.resize(look(before), 20)).mean() < 1.5


def test_png_text_and_iptc_are_kept(edit, tmp_path):
    text, iptc = PIL.PngImagePlugin.PngInfo(), b"Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x78\0\x03Cup"
    text.add_text("Title", "A cup")
    IMAGE.save(tmp_path / "in.png", pnginfo=text)
    with PIL.Image.open(edit(tmp_path / "in.png", "balance")) as after:
        assert after.text["Title"] == "A cup"
    buffer = io.BytesIO()
    IMAGE.save(buffer, "JPEG")
    segment = b"\xff\xed" + struct.pack(">H", len(iptc) + 2) + iptc
    (tmp_path / "in.jpg").write_bytes(buffer.getvalue()[:20] + segment + buffer.getvalue()[20:])
    assert segment in edit(tmp_path / "in.jpg", "balance").read_bytes()


def test_the_content_decides_the_format(edit, tmp_path):
    IMAGE.save(tmp_path / "really a png.JPG", "PNG")
    assert edit(tmp_path / "really a png.JPG", "blur", "--sigma", "1").read_bytes().startswith(b"\x89PNG")


def test_a_jpeg_with_stray_bytes_is_ordinary(edit, tmp_path):
    buffer = io.BytesIO()
    IMAGE.save(buffer, "JPEG")
    (tmp_path / "in.jpg").write_bytes(buffer.getvalue().replace(b"\xff\xda", b"\0\0\0\xff\xda") + b"trailer")
    assert pixels_of(edit(tmp_path / "in.jpg", "balance")).shape == PIXELS.shape


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP"])
def test_damaged_files_are_named(kind, edit, tmp_path, capsys):
    buffer, path = io.BytesIO(), tmp_path / "in.jpg"
    IMAGE.save(buffer, kind)
    data = buffer.getvalue()
    cuts = [data[: len(data) * 3 // 4], data[:20]]
    if kind in ("JPEG", "PNG"):
        cuts.append(data[:-300] + data[-100:])
    for damaged in cuts:
        path.write_bytes(damaged)
        assert not edit(path, "balance", status=1).exists()
        assert "in.jpg: it is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_several_frames_are_refused(suffix, edit, tmp_path, capsys):
    IMAGE.save(tmp_path / f"in.{suffix}", save_all=True, append_images=[IMAGE.rotate(180)])
    assert not edit(tmp_path / f"in.{suffix}", "balance", status=1).exists()
    assert "animated or has several pages" in capsys.readouterr().err


def test_sizes_above_the_limit_are_refused_before_allocating(edit, tmp_path, capsys):
    IMAGE.save(tmp_path / "in.png")
    edit(tmp_path / "in.png", "resize", "--size", "900000x900000", status=1)
    data = (tmp_path / "in.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 900000, 900000) + data[24:29]
    (tmp_path / "in.png").write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    edit(tmp_path / "in.png", "balance", status=1)
    assert capsys.readouterr().err.count("900000x900000 pixels, above the limit of 500 megapixels") == 2
