"""The fields that say how one input is read."""

from collections.abc import Callable
from typing import Any, TypeAlias, get_args

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, SpinBox

from ...model.settings import Projection
from ..controls.factories import slider

Choices: TypeAlias = Callable[[Any], list[tuple[str, int | None]]]

#: How far from the chosen depth a volume is searched, in µm; 0 is the slab alone.
REACHES = {
    "every depth": np.inf,
    "within 400 µm of this depth": 400.0,
    "within 100 µm of this depth": 100.0,
    "this slab only": 0.0,
}


def side_fields(channels: Choices, scenes: Choices) -> Container:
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
    stacks = [("frames of a movie", True), ("planes in depth", False)]
    return Container(
        widgets=[
            ComboBox(name="scene", label="Scene", choices=scenes),
            CheckBox(name="in_um", text="The positions are in µm"),
            _size_box("pixel", "Pixel size", "If it is not known, a wide range is searched."),
            _size_box("step", "Section step", "The distance from one section to the next."),
            ComboBox(name="channel", label="Channel", choices=channels),
            ComboBox(name="movie", label="The stack is", choices=stacks),
            CheckBox(name="whole", text="Register the whole stack to a volume"),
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
