"""The fields that say how one input is to be read."""

from collections.abc import Callable
from typing import Any, TypeAlias, get_args

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, LineEdit, SpinBox

from ...model.settings import Projection
from ..controls.factories import slider

#: The direction of the knife, for each value of `Settings.search_axis`.
_CUTS = (
    ("along the planes", "z"),
    ("any way, or coronally", "any"),
    ("across the planes' y", "y"),
    ("across the planes' x", "x"),
)
Choices: TypeAlias = Callable[[Any], list[tuple[str, int | None]]]

#: How far from the chosen depth a volume is searched, in µm; 0 is the slab alone.
REACHES = {
    "every depth": np.inf,
    "within 400 µm of this depth": 400.0,
    "within 100 µm of this depth": 100.0,
    "this slab only": 0.0,
}


def side_fields(channels: Choices, scenes: Choices, stacks: Choices) -> Container:
    """`frames` holds the first and the last frame."""
    frames: dict[str, Any] = {
        "max": 0,
        "tooltip": "The first and the last frame to use, from 0.",
    }
    span = Container(
        widgets=[SpinBox(**frames), SpinBox(**frames)],
        layout="horizontal",
        labels=False,
        name="frames",
        label="Frames",
    )
    span.margins = (0, 0, 0, 0)
    tip = (
        "If the sections were mounted separately, the distance from one to the next. Each is then "
        "turned and shifted by itself."
    )
    sections = FloatSpinBox(name="sections", label="Sections are", max=2000, step=5, tooltip=tip)
    sections.native.setDecimals(1)
    sections.native.setSuffix(" µm apart")
    sections.native.setSpecialValueText("aligned as one volume")
    sections.native.setKeyboardTracking(False)
    tip = "Where the steps are uneven, each plane's depth, in the order of the planes' numbers."
    depths = LineEdit(name="depths", label="Depths, µm", tooltip=tip)
    depths.native.setPlaceholderText("if uneven: 100, 130, 175")
    return Container(
        widgets=[
            sections,
            ComboBox(name="cuts", label="They were cut", choices=_CUTS),
            ComboBox(name="scene", label="Scene", choices=scenes),
            CheckBox(name="in_um", text="The positions are in µm"),
            _size_box("pixel", "Pixel size", "If it is not known, a wide range is searched."),
            _size_box("step", "Z step", "The distance from one plane to the next."),
            depths,
            ComboBox(name="channel", label="Channel", choices=channels),
            ComboBox(name="movie", label="The stack is", choices=stacks),
            CheckBox(name="whole", text="Register all the planes together"),
            SpinBox(name="plane", label="Plane", tooltip="The one to register, from 0."),
            ComboBox(name="projection", label="Projection", choices=get_args(Projection)),
            span,
            CheckBox(name="motion", text="Correct motion first"),
            slider("depth", "Depth, section", 0, 0, "The middle of the slab on show."),
            slider("thickness", "Thickness, µm", 1, 100, "How much is averaged.", 20),
            ComboBox(name="search", label="Search", choices=list(REACHES)),
        ]
    )


def _size_box(name: str, title: str, tip: str) -> FloatSpinBox:
    box = FloatSpinBox(name=name, label=title, min=0, max=1000, step=0.001, tooltip=tip)
    box.native.setDecimals(3)
    box.native.setSuffix(" µm")
    box.native.setSpecialValueText("not known")
    box.native.setKeyboardTracking(False)
    return box
