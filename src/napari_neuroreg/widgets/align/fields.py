"""The fields for numbers that both ways of aligning have."""

from typing import Any

from magicgui.widgets import FloatSpinBox
from qtpy.QtWidgets import QSizePolicy

from ...workflows.review.viewpoints import MAX_TILT_DEG


def number(name: str, title: str, low: float, high: float, tip: str, **more: Any) -> FloatSpinBox:
    """A field whose value counts once it has been typed whole."""
    box = FloatSpinBox(name=name, label=title, min=low, max=high, step=1, tooltip=tip, **more)
    box.native.setDecimals(1)
    # Its longest number must not widen the dock.
    box.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    box.native.setKeyboardTracking(False)
    return box


def turn_field() -> FloatSpinBox:
    box = number("turn", "Turn, °", 0, 360, "Anticlockwise, after any mirroring.")
    box.native.setWrapping(True)
    return box


def tilt_fields() -> list[FloatSpinBox]:
    tip = "How steeply the slice goes deeper along the volume's own {}."
    return [
        number(
            f"tilt_{axis}", f"Tilt along {axis}, °", -MAX_TILT_DEG, MAX_TILT_DEG, tip.format(axis)
        )
        for axis in "yx"
    ]


def show_values(fields: Any, **values: Any) -> None:
    """Set fields by name, without telling those who listen."""
    for name, value in values.items():
        box = fields[name]
        with box.changed.blocked():
            box.value = value if isinstance(value, bool) else min(max(value, box.min), box.max)
