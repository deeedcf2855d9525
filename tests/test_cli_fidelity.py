"""A file comes out whole, or the command names what it could not keep. Other libraries are the witnesses."""

import io
import struct
import sys
import zlib

import cv2
import numpy as np
import PIL.Image
import PIL.JpegImagePlugin
import pillow_heif
import pytest
import pyvips
import tifffile
import torch
from torch.testing import assert_close

from lpytorch import functional as LF
from tests.helpers import run_python
from tests.test_cli_files import IMAGE, PIXELS, built_in_profile, edit, pixels_of  # noqa: F401

ARRAY = np.array(IMAGE)
HALVE = ("resize", "--size", "20")
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="6"/></x:xmpmeta>'


def saved(kind, image=IMAGE, **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def chunk(name, body):
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


@pytest.fixture
def run(edit, tmp_path, capsys):  # noqa: F811
    """From a file's bytes to the output's path and what was said."""

    def call(data, *command, status=0):
        (tmp_path / "in.tif").write_bytes(data)
        return edit(tmp_path / "in.tif", *(command or HALVE), status=status), capsys.readouterr().err

    return call


def tiff(*pages, **options):
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, **options) as writer:
        for array, settings in pages:
            writer.write(array, **{"photometric": "rgb", **settings})
    return buffer.getvalue()


@pytest.mark.parametrize(("name", "cause"), [("sample-xyb.jpg", "profile"), ("ojpeg-tile.tif", "old-style JPEG")])
def test_files_that_would_be_ruined_are_refused(name, cause, test_data, run):
    output, said = run((test_data / "files" / name).read_bytes(), "balance", "--strength", "0", status=1)
    assert not output.exists()
    assert cause in said


def test_lost_data_that_a_tiffs_decoder_only_warns_of(run):
    data = saved("TIFF", IMAGE.resize((200, 160)), compression="jpeg")
    start = data.index(b"\xff\xda") + 400
    assert "damaged" in run(data[:start] + b"\xff\xd9" + data[start + 2 :], status=1)[1]


def test_a_raw_file_is_not_mistaken_for_its_thumbnail(run):
    preview = (ARRAY, {"subfiletype": 1, "subifds": 1, "extratags": [(50706, 1, 4, (1, 4, 0, 0))]})
    assert "raw file" in run(tiff(preview, (np.zeros((80, 120), np.uint16), {"photometric": "cfa"})), status=1)[1]


@pytest.mark.parametrize("first", [True, False])
def test_thumbnails_and_overviews_are_no_pages(first, run):
    pages = [(ARRAY, {}), (ARRAY[::4, ::4], {"subfiletype": 1})]
    output, said = run(tiff(*pages[:: -1 if first else 1]))
    assert torch.equal(pixels_of(output), LF.resize(PIXELS, 20))
    assert "in.tif: written without its thumbnails" in said


def test_a_valid_tiff_that_libvips_cannot_read_is_not_called_damaged(run):
    said = run(tiff((ARRAY, {"compression": "lzma"})), status=1)[1]
    assert "LZMA" in said
    assert "damaged" not in said


@pytest.mark.parametrize("extra", [1, 3])
def test_unspecified_samples_are_not_alpha(extra, run):
    bands = np.dstack([ARRAY, np.random.default_rng(0).integers(0, 256, (40, 60, extra), np.uint8)])
    with tifffile.TiffFile(run(tiff((bands, {"extrasamples": [0] * extra, "planarconfig": "contig"})))[0]) as file:
        assert list(file.pages[0].extrasamples) == [0] * extra
        found, given = (torch.from_numpy(array).permute(2, 0, 1) for array in (file.asarray(), bands))
    assert torch.equal(found, torch.cat([LF.resize(PIXELS, 20), LF.resize(given[3:], 20, space="data")]))


@pytest.mark.parametrize("command", [("balance", "--strength", "0"), HALVE, ("blur", "--sigma", "1")])
@pytest.mark.parametrize("tagged", [False, True])
def test_inks_that_the_edit_leaves_alone_are_kept(command, tagged, run):
    inks = np.zeros((40, 60, 4), np.uint8)
    inks[:, :30], inks[:, 30:] = (0, 0, 0, 255), (90, 70, 60, 20)
    data = saved(
        "TIFF",
        PIL.Image.frombytes("CMYK", (60, 40), inks.tobytes()),
        icc_profile=built_in_profile("cmyk") if tagged else None,
    )
    assert pixels_of(run(data, *command)[0])[:, 5, [2, -2]].T.tolist() == [[0, 0, 0, 255], [90, 70, 60, 20]]


def test_adobe_rgb_that_only_exif_declares(run):
    exif = PIL.Image.Exif()
    exif[0x8769] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}
    data = saved("JPEG", exif=exif, quality=100, subsampling=0)
    found = pixels_of(run(data, "balance", "--method", "lpy", "--quality", "100")[0]).float()
    errors = [
        (found - LF.gray_balance(pixels_of(io.BytesIO(data)), "lpy", space=space)).abs().mean()
        for space in ("adobe_rgb", "srgb")
    ]
    assert errors[0] < 0.6 < errors[1]


def test_an_orientation_outside_exif_is_obeyed_and_not_overridden(run):
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    raw = b"Raw profile type exif\0\0" + zlib.compress(
        f"\nexif\n{len(exif.tobytes())}\n{exif.tobytes().hex()}\n".encode()
    )
    png = saved("PNG")
    for data in (saved("JPEG", xmp=XMP), saved("WEBP", xmp=XMP), png[:33] + chunk(b"zTXt", raw) + png[33:]):
        with PIL.Image.open(run(data, "resize", "--size", "10x30")[0]) as after:
            assert (after.size, after.getexif()[0x0112]) == ((30, 10), 6)
            assert "exif" not in after.info


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"bigtiff": True}], ids=str)
@pytest.mark.parametrize("raster_type", [1, 2])
def test_tiff_tags_are_kept_and_a_geotiff_stays_in_place(options, raster_type, run):
    same = [
        (33432, 2, 0, "A right"),
        (315, 2, 0, "An artist"),
        (33723, 4, 3, (1, 2, 3)),
        (34735, 3, 8, (1, 1, 0, 1, 1025, 0, 1, raster_type)),
    ]
    place = [(33550, 12, 3, (10, 10, 0)), (33922, 12, 6, (0, 0, 0, 5000, 7000, 0))]
    data = tiff((ARRAY, {"extratags": same + place}), **options)
    output, said = run(data)
    with tifffile.TiffFile(output) as after, tifffile.TiffFile(io.BytesIO(data)) as before:
        tags = after.pages[0].tags
        assert [tags[tag].value for tag, *_ in same] == [before.pages[0].tags[tag].value for tag, *_ in same]
        assert (tags[33550].value, after.asarray().shape, said) == ((20, 20, 0), (20, 30, 3), "")
        assert tags[33922].value == (*[0 if raster_type == 1 else -0.25] * 2, 0, 5000, 7000, 0)


@pytest.mark.parametrize("kind", ["TIFF", "JPEG", "PNG", "WEBP", "AVIF"])
def test_exif_and_gps_are_kept(kind, run):
    exif = PIL.Image.Exif()
    exif[0x010F], exif[0x8769], exif[0x8825] = "A maker", {0x8827: 400, 0xA002: 60, 0xA003: 40}, {1: "N"}
    with PIL.Image.open(run(saved(kind, exif=exif.tobytes()))[0]) as after:
        found = after.getexif()
        assert (found[0x010F], found.get_ifd(0x8769), found.get_ifd(0x8825)) == (
            "A maker",
            {0x8827: 400, 0xA002: 30, 0xA003: 20},
            {1: "N"},
        )


def test_png_chunks_keep_their_bytes_and_their_side_of_the_pixels(run):
    late = (
        chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + XMP)
        + chunk(b"tEXt", b"Title\0A cup")
        + chunk(b"eXIf", PIL.Image.Exif().tobytes()[6:])
    )
    data = saved("PNG")
    output = run(data[:-12] + late + data[-12:])[0]
    assert output.read_bytes().endswith(late + data[-12:])
    with PIL.Image.open(output) as after:
        assert after.text["Title"] == "A cup"


def test_jpeg_keeps_comments_sampling_and_the_place_of_a_maker_note(run):
    exif = PIL.Image.Exif()
    exif[0x8769] = {0x927C: b"Maker\0" + bytes(range(60))}
    output, said = run(saved("JPEG", exif=exif, comment="A cup", subsampling="4:2:2"))
    with PIL.Image.open(output) as after:
        assert (after.info["comment"], after.info["exif"], said) == (b"A cup", exif.tobytes(), "")
        assert PIL.JpegImagePlugin.get_sampling(after) == 1


def test_a_gain_map_is_named_when_it_goes(run):
    output, said = run(saved("MPO", save_all=True, append_images=[IMAGE.convert("L")]))
    assert "gain map" in said
    with PIL.Image.open(output) as after:
        assert after.format == "JPEG"


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_nothing_is_invented(kind, run):
    with PIL.Image.open(io.BytesIO(saved(kind))) as before, PIL.Image.open(run(saved(kind))[0]) as after:
        assert after.info.keys() == before.info.keys()
        assert not {0x8769, 282, 0x0112} & after.getexif().keys()


@pytest.mark.parametrize(("kind", "tolerance"), [("BMP", 0), ("GIF", 0), ("AVIF", 12), ("HEIF", 30)])
def test_more_formats(kind, tolerance, run):
    pillow_heif.register_heif_opener()
    data = saved(kind)
    output, said = run(data, "balance", "--strength", "0")
    assert_close(pixels_of(output, "RGB"), pixels_of(io.BytesIO(data), "RGB"), rtol=0, atol=tolerance)
    assert (output.read_bytes()[:2], said) == (data[:2], "")
    output, said = run(data)
    assert (pixels_of(output, "RGB").float() - LF.resize(pixels_of(io.BytesIO(data), "RGB"), 20)).abs().mean() < 3
    assert ("colours" in said) == (kind == "GIF")


def test_transparency_in_bmp_and_gif(run):
    rgba = np.dstack([ARRAY // 64 * 64, np.tile(np.uint8([0, 255]), (40, 30))])
    for data in (cv2.imencode(".bmp", rgba)[1].tobytes(), saved("GIF", PIL.Image.fromarray(rgba))):
        output = run(data, "balance", "--strength", "0")[0]
        found = (
            cv2.imread(str(output), cv2.IMREAD_UNCHANGED)
            if data[:2] == b"BM"
            else pyvips.Image.new_from_buffer(output.read_bytes(), "").numpy()
        )
        assert np.array_equal(found[..., 3], rgba[..., 3])


def test_heic_names_its_package(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert "pip install pillow-heif" in run(b"\0\0\0\x18ftypheic" + bytes(40), status=1)[1]


def test_answers_that_need_no_pixels_do_not_import_torch(tmp_path):
    for folder in ("in", "out"):
        (tmp_path / folder).mkdir()
        IMAGE.save(tmp_path / folder / "a.png")
    for arguments, status in [
        (["--help"], 0),
        (["resize", "x"], 2),
        (["balance", "x", "-o", "y", "--device", "gpu!"], 2),
        (["balance", tmp_path / "in", "-o", tmp_path / "out"], 0),
    ]:
        done = run_python("-X", "importtime", "-m", "lpytorch", *arguments, check=False)
        assert done.returncode == status
        assert not {"torch", "numpy", "pyvips"} & {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
