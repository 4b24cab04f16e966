"""The form for one input: what it is, how to read it, and its preview."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, get_args

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, SpinBox
from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points, Shapes
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget
from superqt.utils import signals_blocked

from ...inputs.axis_roles import is_volume, may_be_z_stack
from ...model import Array, Image, NeuroregError, Progress, Reading, Recording, Role
from ...model.cells import Segmentation
from ...model.settings import Projection, Region
from ...workflows.review.preview import as_movie, frame_count, preview_side
from ..controls.factories import (
    column,
    dropped_path,
    form,
    group,
    in_dock_words,
    label,
    slider,
    timer,
)
from ..controls.preload import import_libraries
from ..sources.chooser import Chooser, LayerList
from ..sources.inputs import (
    Input,
    cell_file_input,
    cell_layer_input,
    file_input,
    holds_cells,
    layer_input,
    layer_spacing,
    sheared_cells,
)
from ..state import ReviewState

_TITLES = {
    "moving": "In vivo: two-photon image, movie or stack",
    "fixed": "Ex vivo: image or volume",
}
#: The preview waits until a slider has rested this long.
_REST_MS = 60
_UNDECIDED = "choose…", None
Choices: TypeAlias = Callable[[Any], list[tuple[str, int | None]]]

#: How far from the chosen depth a volume is searched, in µm; 0 is the slab alone.
REACHES = {
    "every depth": np.inf,
    "within 400 µm of this depth": 400.0,
    "within 100 µm of this depth": 100.0,
    "this slab only": 0.0,
}


class SideForm(QWidget):
    """A side is an image, its cells, or both."""

    #: `content` or `image` has changed.
    changed = Signal()

    def __init__(self, role: Role, viewer: Viewer, state: ReviewState, title: str = "") -> None:
        super().__init__()
        self.role = role
        #: What `source` holds, once it has been read.
        self.content: Recording | Segmentation | None = None
        #: The preview, in the input's own µm.
        self.image: Image | None = None
        #: (n, corners, 2): the given cells in it.
        self.outlines: Array = np.empty((0, 1, 2))
        #: The (y, x) pixels to which the search is kept.
        self.box: Region | None = None
        self._source: Input | None = None
        self._state = state
        #: The image that was chosen last, and its layer.
        self._last_image: tuple[Input | None, Any] = None, None
        #: The cells that were chosen last, and whether they came ahead of their image.
        self._last_cells: Input | None = None
        self._cells_wait = False
        #: Whether the planes might be depths as well as frames, so that the user must say.
        self._stack_in_doubt = False
        self._preset: Reading | None = None
        self._stated = (0.0, 0.0)
        self.reader, self.previewer = state.new_worker(False), state.new_worker(False)
        self._rest = timer(_REST_MS, self._start_preview)
        tip = "A layer of this viewer, with its scale, or a file, which is read only as needed."
        layers = LayerList(viewer, (ImageLayer,), tip)
        chooser = partial(Chooser, open_result=state.result_chosen.emit)
        self.chooser = chooser(layers, "No image", partial(layer_input, role), file_input)
        tip = "Your own cells: Suite2p, Cellpose, ImageJ ROIs, CSV, or a layer. Their ids are kept."
        layers = LayerList(viewer, (Points, Labels, Shapes), tip)
        self.cells = chooser(layers, "Cells: find them", cell_layer_input, cell_file_input)
        self.about = label()
        self.fields = side_fields(self._channels, self._scenes, self._stacks)
        self.first, self.last = self.fields.frames
        self.parts = column(self.chooser, self.cells, self.about, form(self.fields))
        self.setLayout(column(group(title or _TITLES[role], self.parts)))
        self.setAcceptDrops(True)
        self.chooser.changed.connect(self._on_image)
        self.cells.changed.connect(self._on_cells)
        self.fields.scene.changed.connect(self._on_scene)
        self.fields.in_um.changed.connect(self._on_in_um)
        self.fields.changed.connect(self._on_fields)
        state.closed.connect(self._rest.stop)
        for worker in (self.reader, self.previewer):
            worker.failed.connect(self._on_failed)
        self._show_fields()

    @property
    def source(self) -> Input | None:
        return self.chooser.source or self.cells.source

    @property
    def recording(self) -> Recording | None:
        return self.content if isinstance(self.content, Recording) else None

    @property
    def is_volume(self) -> bool:
        """Whether the side is an image with depth, all of which is registered."""
        recording, fields = self.recording, self.fields
        whole = self.role == "fixed" or (fields.whole.value and not fields.movie.value)
        return bool(whole and recording is not None and recording.data.shape[2] > 1)

    @property
    def has_depth(self) -> bool:
        content = self.content
        return self.is_volume or (isinstance(content, Segmentation) and content.cells.ndim == 3)

    @property
    def sized(self) -> bool:
        """Whether the pixel size is known."""
        return bool(self.fields.pixel.value)

    @property
    def question(self) -> str:
        """What the user must say before the input can be registered; empty if nothing."""
        if (recording := self.recording) is None:
            return ""
        if recording.scene_in_doubt:
            return f"{recording.name} can be read in several ways. Choose its Scene."
        if self.fields.movie.value is None:
            return (
                f"{recording.name} states no z step, but its planes change as those of a z-stack "
                "do. Choose what the stack is."
            )
        return ""

    @property
    def settled(self) -> bool:
        """Whether the preview shows what the form says."""
        return not (self.reader.busy or self.previewer.busy or self._rest.isActive())

    @property
    def reading(self) -> Reading:
        fields, frames = self.fields, None
        if (self.first.value, self.last.value) != (0, self.last.max):
            frames = self.first.value, max(self.first.value, self.last.value) + 1
        one_plane = self._planes > 1 and not (fields.movie.value or self.is_volume)
        return Reading(
            self.role,
            self._spacing(),
            fields.channel.value,
            projection=fields.projection.value,
            frames=frames,
            motion_correction=fields.motion.value,
            region=self._region(),
            plane=fields.plane.value if one_plane else None,
            scene=self.recording.scene if self.recording and self.recording.scenes else None,
        )

    @property
    def voxel_um(self) -> tuple[float, ...]:
        """µm per pixel along each axis, taking 1 where it is not known."""
        assert self.content is not None
        z, y, x = (*self.content.spacing[:1], *(self._spacing() or self.content.spacing))[-3:]
        z = z or self._stated[0]
        return (z or max(y or 1.0, x or 1.0), y or 1.0, x or 1.0)[-2 - self.has_depth :]

    @property
    def slab_um(self) -> tuple[float, float]:
        """The depth and the thickness that are previewed of a volume."""
        return self.fields.depth.value * self.voxel_um[0], float(self.fields.thickness.value)

    @property
    def slab_only(self) -> bool:
        return self.is_volume and REACHES[self.fields.search.value] == 0

    def given(self) -> Recording | Segmentation | None:
        """`content`, with a stack labelled as what the form shows it to be."""
        recording = self.recording
        if recording is None:
            return self.content
        if self._planes > 1 and self.fields.movie.value:
            return as_movie(recording)
        if self.role == "moving" and self.is_volume and recording.spacing[0] is None:
            # Without a step, an in-vivo stack would be taken for a movie.
            note = f"{recording.name} does not state its z step; check the Section step."
            notes = recording.notes if self.fields.step.value else (*recording.notes, note)
            spacing = self.voxel_um[0], *recording.spacing[1:]
            recording = replace(recording, spacing=spacing, notes=notes)
        return replace(recording, unlabelled_stack=False)

    def given_cells(self) -> Input | None:
        """The cells that go with the image, as their layer is now."""
        image, layer = self.chooser.source, self.cells.layer
        if image is None or self.cells.source is None:
            return None
        if layer is None:
            return sheared_cells(self.cells.source, image.shear)
        return cell_layer_input(layer, image, 2 + self.is_volume)

    def adopt(self, image: Input | None, cells: Input | None, reading: Reading) -> None:
        """Show an input of a saved result, read as it was then."""
        with signals_blocked(self.chooser), signals_blocked(self.cells):
            self.chooser.choose(image)
            self.cells.choose(cells)
        self.pin()
        self._preset, self._source, self.content = reading, None, None
        self._last_image, self._last_cells = (image, None), cells
        self._on_source()

    def pin(self) -> None:
        self.chooser.pin()
        self.cells.pin()
        self._cells_wait = False

    def set_box(self, box: Region | None) -> None:
        self.box = box
        self._on_fields()

    def dragEnterEvent(self, event: Any) -> None:
        if dropped_path(event) is not None:
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        if (path := dropped_path(event)) is not None:
            (self.cells if holds_cells(path) else self.chooser).choose(path)
            event.acceptProposedAction()

    def _channels(self, _: Any) -> list[tuple[str, int | None]]:
        names = () if self.recording is None else self.recording.channel_labels
        return [("try each", None), *((name, index) for index, name in enumerate(names))]

    def _scenes(self, _: Any) -> list[tuple[str, int | None]]:
        names = () if self.recording is None else self.recording.scenes
        in_doubt = self.recording is not None and self.recording.scene_in_doubt
        return [*[_UNDECIDED] * in_doubt, *((f"{i}: {name}", i) for i, name in enumerate(names))]

    def _stacks(self, _: Any) -> list[tuple[str, int | None]]:
        kinds = ("frames of a movie", True), ("planes in depth", False)
        return [*[_UNDECIDED] * self._stack_in_doubt, *kinds]

    def _on_scene(self, scene: int | None) -> None:
        recording = self.recording
        if not (recording and recording.path) or scene is None:
            return
        if scene != recording.scene or recording.scene_in_doubt:
            self._source = None
            self.chooser.choose(file_input(recording.path, scene))

    def _on_in_um(self, in_um: bool) -> None:
        self.fields.pixel.value = self.fields.step.value = float(in_um)

    def _spacing(self) -> tuple[float, ...] | None:
        """None while the input's own sizes stand."""
        step, pixel = self.fields.step.value, self.fields.pixel.value
        if self.content is None or (step, pixel) == self._stated or not (step or pixel):
            return None
        _, y, x = self.content.spacing
        across = (y, x) if y and x and pixel in (0, self._stated[1]) else None
        pixel = pixel or 1.0
        across = across or (pixel * (y / x if y and x else 1), pixel)
        return (step, *across) if self.has_depth and step else across

    def _region(self) -> Region | None:
        reach_um = REACHES[self.fields.search.value]
        if self.recording is None or not self.is_volume or np.isinf(reach_um):
            return self.box
        sections, *across = self.recording.data.shape[2:]
        reach = max(1, round(max(reach_um, self.slab_um[1] / 2) / self.voxel_um[0]))
        middle = self.fields.depth.value
        depths = max(middle - reach, 0), min(middle + reach + 1, sections)
        return depths, *(self.box or ((0, length) for length in across))

    def _on_image(self) -> None:
        """Cells go with one image, so they are put aside when another takes its place."""
        image, layer = self.chooser.source, self.chooser.layer
        if image is not None:
            before, on_layer = self._last_image
            same = image.same_content(before) or (layer is not None and layer is on_layer)
            if (cells := self.cells.source) is not None and not (same or self._cells_wait):
                self.cells.pin()
                with signals_blocked(self.cells):
                    self.cells.choose(None)
                self._state.announced.emit(
                    f"{cells.name} went with the image before, and is no longer chosen. It is "
                    "still in the list of cells.",
                    False,
                )
            self._last_image, self._cells_wait = (image, layer), self._cells_wait and same
            self._last_cells = self.cells.source
        self._on_source()

    def _on_cells(self) -> None:
        before, self._last_cells = self._last_cells, self.cells.source
        if self._last_cells is not None and not self._last_cells.same_content(before):
            # Cells that replace others may be the first half of a new pair of files.
            self._cells_wait = self.chooser.source is None or before is not None
        self._on_source()

    def _on_source(self) -> None:
        source, before = self.source, self._source
        if source is not None and source is before:
            # The cells beside the image are others.
            self._rest.start()
            return
        old = self.content if source is not None and source.same_content(before) else None
        if old is not None:
            # The layer was renamed or moved. What was typed stays, unless its scale is new.
            self._preset = self.reading
        self._source, self.content, self.image = source, None, None
        self.previewer.cancel()
        self.reader.cancel()
        self.about.setText("Reading…")
        if source is None:
            self._preset = self.box = None
            self._show_fields()
        else:
            unset = self.role == "moving" and self._preset is None
            self.reader.run(partial(_read, source, unset), lambda read: self._on_read(old, *read))
        self.changed.emit()

    def _on_read(self, old: Any, content: Recording | Segmentation, stack_in_doubt: bool) -> None:
        preset, self._preset = self._preset or Reading(self.role), None
        self.content, fields, self._stack_in_doubt = content, self.fields, stack_in_doubt
        if old is not None and old.spacing != content.spacing:
            preset = replace(preset, spacing=None)
        recording = self.recording
        planes = 1 if recording is None else recording.data.shape[2]
        with fields.changed.blocked():
            with fields.scene.changed.blocked(), fields.in_um.changed.blocked():
                fields.scene.reset_choices()
                if recording is not None and recording.scenes:
                    fields.scene.value = None if recording.scene_in_doubt else recording.scene
                fields.in_um.value = bool(np.all(np.equal(preset.spacing or 0, 1)))
            fields.step.value, _, fields.pixel.value = (size or 0 for size in content.spacing)
            if not fields.step.value and planes > 1 and (layer := self.chooser.layer) is not None:
                # It counts only if the layer is then said to be a stack.
                fields.step.value = (None, *layer_spacing(layer))[-3] or 0
            self._stated = fields.step.value, fields.pixel.value
            if preset.spacing is not None:
                sizes = np.ravel(preset.spacing).tolist()
                fields.pixel.value = sizes[-1]
                fields.step.value = sizes[0] if len(sizes) == 3 else fields.step.value
            fields.channel.reset_choices()
            known = preset.channel in fields.channel.choices
            fields.channel.value = preset.channel if known else None
            fields.projection.value = preset.projection
            fields.motion.value = preset.motion_correction
            in_depth = recording is not None and is_volume(
                recording, replace(preset, role="moving", plane=None)
            )
            fields.movie.reset_choices()
            fields.movie.value = None if stack_in_doubt else preset.plane is None and not in_depth
            single = recording is not None and recording.data.shape[0] == 1
            fields.whole.value = preset.plane is None and in_depth and single
            fields.plane.max = planes - 1
            fields.plane.value = min(
                planes // 2 if preset.plane is None else preset.plane, planes - 1
            )
            self._set_frames(preset.frames)
            self._set_region(preset.region or (), planes)
            if isinstance(content, Segmentation) and content.cells.ndim == 3:
                low, middle, high = np.percentile(
                    content.in_pixels(self.voxel_um).cells.centres[:, 0], (0, 50, 100)
                )
                fields.depth.range = int(np.floor(low)), int(np.ceil(high))
                fields.depth.value = round(middle)
        self._show_fields()
        self._start_preview()
        self.changed.emit()

    @property
    def _planes(self) -> int:
        """How many planes an in-vivo stack has to choose from."""
        return self.recording.data.shape[2] if self.recording and self.role == "moving" else 1

    def _frame_count(self) -> int:
        recording = self.recording if self.role == "moving" else None
        if recording is None or self.is_volume:
            return 1 if recording is None else int(recording.data.shape[0])
        return frame_count(recording, self.reading)

    def _set_frames(self, frames: tuple[int, int] | None) -> None:
        count = self._frame_count()
        self.first.max = self.last.max = count - 1
        start, stop = frames or (0, count)
        self.first.value, self.last.value = min(start, count - 1), min(stop, count) - 1

    def _set_region(self, region: Region, sections: int) -> None:
        """Take the box from `region`, and the narrowest search that covers its depths."""
        self.box = region[-2:] or None
        start, stop = region[0] if len(region) == 3 else (0, sections)
        self.fields.depth.range = 0, sections - 1
        self.fields.depth.value = min((start + stop - 1) // 2, sections - 1)
        half_um = (stop - start - 1) / 2 * self.voxel_um[0] if len(region) == 3 else np.inf
        wide_enough = [name for name, reach in REACHES.items() if reach >= half_um - 1]
        self.fields.search.value = wide_enough[-1]

    def _show_fields(self) -> None:
        recording, fields = self.recording, self.fields
        movie = recording is not None and self.last.max > 0
        shown = {
            "scene": recording is not None and bool(recording.scenes and recording.path),
            "in_um": isinstance(self.content, Segmentation)
            and not (len(self.content.cells.outlines) or any(self.content.in_um)),
            "pixel": self.content is not None,
            "step": self.has_depth,
            "channel": recording is not None and recording.channels > 1,
            "movie": recording is not None and recording.data.shape[0] == 1 < self._planes,
            "whole": recording is not None
            and recording.data.shape[0] == 1 < self._planes
            and not fields.movie.value,
            "plane": self.reading.plane is not None,
            **dict.fromkeys(("projection", "frames", "motion"), movie),
            **dict.fromkeys(("depth", "thickness"), self.has_depth),
            "search": self.is_volume and self.role == "fixed",
        }
        for name, visible in shown.items():
            fields[name].visible = visible
        self.about.setVisible(self._source is not None)

    def _on_fields(self) -> None:
        if self._frame_count() != self.last.max + 1:
            with self.fields.changed.blocked():
                self._set_frames(None)
        self._show_fields()
        self._rest.start()

    def _start_preview(self) -> None:
        content = self.given()
        if content is None:
            return
        cells, reading = self.given_cells(), replace(self.reading, region=self.box)
        look = reading, self.voxel_um, self.slab_um

        def work(progress: Progress) -> tuple[Image, Array, str]:
            return preview_side(content, cells.data if cells else None, *look, progress)

        self.previewer.run(work, self._on_previewed)

    def _on_previewed(self, found: tuple[Image, Array, str]) -> None:
        self.image, self.outlines, about = found
        self.about.setText(f"⚠ {self.question}" if self.question else in_dock_words(about))
        self.changed.emit()

    def _on_failed(self, error: NeuroregError) -> None:
        self.image = None
        self._show_fields()
        self.about.setText(f"⚠ {in_dock_words(str(error))}")
        self.changed.emit()


def _read(source: Input, check_stack: bool, _: Progress) -> tuple[Any, bool]:
    """What an input holds, and whether its planes may be depths though they pass for frames."""
    import_libraries()
    content = source.data
    unclear = check_stack and isinstance(content, Recording)
    return content, unclear and may_be_z_stack(content, Reading("moving"))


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
