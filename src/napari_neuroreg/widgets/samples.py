"""File > Open Sample."""

from typing import Any, TypeAlias

import numpy as np

from ..model import Recording
from ..workflows import demo
from .sources.inputs import SECTION_NUMBERS

LayerData: TypeAlias = tuple[Any, dict[str, Any], str]


def plane_and_slab() -> list[LayerData]:
    return _layers(*demo.sample_planes())


def movie_and_volume() -> list[LayerData]:
    return _layers(*demo.sample_volume())


def planes_and_sections() -> list[LayerData]:
    moving, fixed, numbers = demo.sample_series()
    planes, sections = _layers(moving, fixed)
    planes[1]["name"], sections[1]["name"] = "two-photon planes", "ex-vivo sections"
    sections[1]["metadata"] = {SECTION_NUMBERS: numbers}
    return [planes, sections]


def _layers(moving: Recording, fixed: Recording) -> list[LayerData]:
    layers = []
    for recording, name, colours in (
        (moving, "two-photon", "green"),
        (fixed, "ex-vivo", "magenta"),
    ):
        data = np.squeeze(recording.data)
        properties = {
            "name": f"{name} sample",
            "scale": [size or 1.0 for size in recording.spacing[-data.ndim :]],
            "units": ("um",) * data.ndim,
            "colormap": colours,
            "blending": "additive",
        }
        layers.append((data, properties, "image"))
    return layers
