"""The form for a volume to trace in."""

from typing import Any

from napari import Viewer

from ...tracing.swc import is_swc
from ..controls.factories import dropped_path
from ..load.side_form import SideForm
from ..state import ReviewState


class VolumeForm(SideForm):
    """An ex-vivo side without what only a search needs: cells, a slab and its preview."""

    def __init__(self, viewer: Viewer, state: ReviewState) -> None:
        #: The registration has set the size of the voxels.
        self._sized = False
        super().__init__("fixed", viewer, state, "Volume to trace in")
        self.cells.hide()
        self.fields.pixel.tooltip = "An SWC file is in µm, so it is only right if this is."

    def set_sized(self, sized: bool) -> None:
        self._sized = sized
        self._show_fields()

    def dropEvent(self, event: Any) -> None:
        if (path := dropped_path(event)) is None or is_swc(path):
            event.ignore()
        else:
            self.chooser.choose(path)
            event.acceptProposedAction()

    def _channels(self, widget: Any) -> list[tuple[str, int | None]]:
        return [("as registered, or the first", None), *super()._channels(widget)[1:]]

    def _show_fields(self) -> None:
        super()._show_fields()
        for name in (
            "sections",
            "depths",
            "depth",
            "thickness",
            "search",
            *("pixel", "step") * self._sized,
        ):
            self.fields[name].visible = False

    def _start_preview(self) -> None:
        if (recording := self.recording) is None:
            return
        sections, height, width = recording.data.shape[2:]
        text = f"{sections} sections of {height} × {width} pixels."
        self.about.setText(text if sections > 1 else "⚠ This is one plane, not a volume.")
        self.changed.emit()
