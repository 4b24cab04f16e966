"""PNG and JPEG. Neither says how large a pixel is: their dpi is a printing size.

A 16-bit PNG keeps its depth.
"""

from pathlib import Path

import imagecodecs
import numpy as np

from ....model import Array, Recording
from ...failures import reading
from ...limits import MAX_PLANE_PIXELS, check_limit
from ..axes import UNCALIBRATED, arrange


def read_png(path: Path) -> Recording:
    from PIL.PngImagePlugin import PngImageFile

    with reading(path):
        with PngImageFile(path) as picture:
            _check_size(path, picture.size)
            picture.verify()
        # Pillow would cut 16-bit colour down to 8 bits.
        return _recording(imagecodecs.png_decode(path.read_bytes()), path)


def read_jpeg(path: Path) -> Recording:
    from PIL.JpegImagePlugin import JpegImageFile

    with reading(path), JpegImageFile(path) as picture:
        _check_size(path, picture.size)
        return _recording(np.array(picture.convert("L" if picture.mode == "L" else "RGB")), path)


def _check_size(path: Path, size: tuple[int, int]) -> None:
    hint = "Save it as a tiled TIFF, which can be read by --region."
    check_limit(path, size[0] * size[1], MAX_PLANE_PIXELS, "pixels", hint)


def _recording(pixels: Array, path: Path) -> Recording:
    pixels = np.atleast_3d(pixels)
    notes = []
    if pixels.shape[2] in (2, 4):
        pixels, opacity = pixels[..., :-1], pixels[..., -1]
        if opacity.min() < opacity.max():
            notes.append(f"{path.name} is partly transparent, which was ignored.")
    return arrange([pixels], "YXS", UNCALIBRATED, path, notes)
