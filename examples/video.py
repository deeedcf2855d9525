"""Feed an HLG or PQ clip to a recipe, and draw its first frame as read naively, clipped and tone-mapped.

python -m examples.video [CLIP] [-o SHEET.jpg]

It needs PyAV. Without a clip it makes one from a photograph, whose highlights it raises to 1,000 nits.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import av
import numpy as np
import PIL.ImageDraw
import torch

import lpytorch as lp
from examples.photos import photo
from lpytorch import functional as LF

# The numbers that streams are tagged with, from ITU-T H.273.
TRANSFERS = {16: "rec2100_pq", 18: "rec2100_hlg"}
BT2020, STUDIO_RANGE, FULL_RANGE = 9, 1, 2


def write_clip(path: Path, source: str = "rec2100_hlg") -> None:
    light = LF.convert(photo("coffee"), "srgb", "linear_srgb")
    light = light * (1 + (3.9 if source == "rec2100_pq" else 2.7) * light.mean(0) ** 2)
    planes = LF.to_planes(light, "bt2020", bits=10, rgb=source, space="linear_srgb")
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", rate=24, width=light.shape[2], height=light.shape[1])
        codec = stream.codec_context
        codec.pix_fmt, codec.color_trc = "yuv420p10le", next(tag for tag in TRANSFERS if TRANSFERS[tag] == source)
        codec.color_primaries, codec.colorspace, codec.color_range = BT2020, BT2020, STUDIO_RANGE
        frame = av.VideoFrame(stream.width, stream.height, "yuv420p10le")
        for plane, samples in zip(frame.planes, planes, strict=True):
            _samples(plane)[:] = samples.numpy()
        for frame.pts in range(4):
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def _samples(plane: av.video.plane.VideoPlane) -> np.ndarray:
    """A plane's rows are padded."""
    return np.frombuffer(plane, np.uint16).reshape(plane.height, -1)[:, : plane.width]


def read_clip(path: Path, count: int = 4) -> tuple[torch.Tensor, str, bool]:
    """The first frames in P010, as hardware decoders give them; their RGB space; and whether their range is full."""
    with av.open(str(path)) as container:
        codec = container.streams.video[0].codec_context
        if codec.color_trc not in TRANSFERS:
            raise SystemExit(f"{path} is tagged as neither HLG nor PQ, so it needs no tone mapping.")
        frames = []
        for frame in itertools.islice(container.decode(video=0), count):
            y, cb, cr = map(_samples, frame.reformat(format="yuv420p10le").planes)
            frames.append(np.concatenate([y, np.stack([cb, cr], -1).reshape(len(cb), -1)]) << 6)
        return torch.from_numpy(np.stack(frames)), TRANSFERS[codec.color_trc], codec.color_range == FULL_RANGE


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.video", description=__doc__.splitlines()[0])
    parser.add_argument("clip", nargs="?", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/video.jpg"))
    parser.add_argument("--nits", type=float, default=1000, help="the clip's peak, or its MaxCLL (default 1000)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.clip is None:
            write_clip(Path(folder, "clip.mkv"))
        frames, source, full_range = read_clip(options.clip or Path(folder, "clip.mkv"))

    head = [lp.NV12ToRGB("bt2020", full_range), lp.Resize(256, space=source)]
    tone_map = lp.ToneMap(source, source_nits=options.nits)
    recipe = lp.Compose([*head, tone_map, lp.CenterCrop(224), lp.Normalize([0.45], [0.225])])
    print(f"{source} to {list(recipe(frames).shape)}\n{recipe.explain(frames)}")

    ways = {"Read as sRGB": lp.Identity(), "Clipped": lp.ConvertColor(source, "srgb"), "Tone-mapped": tone_map}
    pictures = [lp.Compose([*head, way, lp.ToDtype(torch.uint8, scale=True)])(frames[0]) for way in ways.values()]
    sheet = LF.to_pil_image(LF.pad(torch.cat(pictures, -1), [0, 24, 0, 0], fill=255))
    for number, title in enumerate(ways):
        PIL.ImageDraw.Draw(sheet).text((number * sheet.width // 3 + 6, 4), title, "black", font_size=14)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    sheet.save(options.output, quality=88)


if __name__ == "__main__":
    main()
