"""The form for one input: what it is, how to read it, and its preview."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points, Shapes
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QAbstractSpinBox, QWidget
from superqt.utils import signals_blocked

from ...inputs.axis_roles import is_volume, may_be_z_stack
from ...model import Array, Image, NeuroregError, Progress, Reading, Recording, Role
from ...model.cells import Segmentation
from ...model.settings import Region
from ...workflows.review.preview import as_movie, frame_count, preview_side
from ..controls.factories import (
    column,
    dropped_path,
    form,
    group,
    in_dock_words,
    label,
    timer,
)
from ..controls.preload import import_libraries
from ..sources.chooser import Chooser, LayerList
from ..sources.inputs import (
    SECTION_NUMBERS,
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
from .side_fields import REACHES, side_fields

if TYPE_CHECKING:
    from ...workflows.review.part_previews import PartPreview

_TITLES = {
    "moving": "In vivo: image, movie, planes or stack",
    "fixed": "Ex vivo: image, volume or sections",
}
#: The preview waits until a slider has rested this long.
_REST_MS = 60
_UNDECIDED = "choose…", None
#: More layers than this are a stack, and nobody would type their depths.
_MAX_PLANES = 64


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
        #: How many planes or sections the preview has found; 0 for an input without such parts.
        self.part_count = 0
        #: Whether `content` was read as a series of sections.
        self._as_series = False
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
        self.fields.sections.changed.connect(self._on_sections)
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
    def is_series(self) -> bool:
        """Whether the user has said that the side is separately mounted sections."""
        return bool(self.fields.sections.value)

    @property
    def has_depth(self) -> bool:
        content = self.content
        if self._listed_planes:
            return self.role == "fixed" or bool(self.fields.whole.value)
        return self.is_volume or (isinstance(content, Segmentation) and content.cells.ndim == 3)

    @property
    def sized(self) -> bool:
        """Whether the pixel size is known."""
        return bool(self.fields.pixel.value)

    @property
    def question(self) -> str:
        """What the user must say before the input can be registered; empty if nothing."""
        if self.has_depth and self._typed_depths() == ():
            return "Give Depths as a number for each plane, such as 100, 130, 175."
        if self._listed_planes and self.has_depth and not (self.fields.step.value or self._depths):
            count = len(self._listed_planes)
            return f"There are {count} planes. Give the Z step between them, or their Depths."
        if (recording := self.recording) is None:
            return ""
        if recording.scene_in_doubt and not self.is_series:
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
        one_plane = self._planes > 1 and not (self._is_movie or self.has_depth)
        scenes = self.recording and self.recording.scenes and not self.is_series
        return Reading(
            self.role,
            self._spacing(),
            fields.channel.value,
            stack="depth" if self._depths else "auto",
            depths=self._depths,
            section_um=fields.sections.value or None,
            projection=fields.projection.value,
            frames=frames,
            motion_correction=fields.motion.value,
            region=self._region(),
            plane=fields.plane.value if one_plane else None,
            scene=self.recording.scene if self.recording and scenes else None,
        )

    @property
    def voxel_um(self) -> tuple[float, ...]:
        """µm per pixel along each axis, taking 1 where it is not known."""
        assert self.content is not None
        z, y, x = (*self.content.spacing[:1], *(self._spacing() or self.content.spacing))[-3:]
        z = float(np.diff(depths).mean()) if (depths := self._depths) else z or self._stated[0]
        return (z or max(y or 1.0, x or 1.0), y or 1.0, x or 1.0)[-2 - self.has_depth :]

    @property
    def slab_um(self) -> tuple[float, float]:
        """The depth and the thickness that are previewed of a volume."""
        return self.fields.depth.value * self.voxel_um[0], float(self.fields.thickness.value)

    @property
    def slab_only(self) -> bool:
        return self.is_volume and REACHES[self.fields.search.value] == 0 and not self.is_series

    def given(self) -> Recording | Segmentation | None:
        """`content`, with a stack labelled as what the form shows it to be."""
        recording = self.recording
        if recording is None:
            return self.content
        if self._planes > 1 and self.fields.movie.value:
            return as_movie(recording)
        if self.role == "moving" and self.is_volume and recording.spacing[0] is None:
            # Without a step, an in-vivo stack would be taken for a movie.
            note = f"{recording.name} does not state its z step; check the Z step."
            notes = (
                recording.notes
                if self.fields.step.value or self._depths
                else (*recording.notes, note)
            )
            spacing = self.voxel_um[0], *recording.spacing[1:]
            recording = replace(recording, spacing=spacing, notes=notes)
        return replace(recording, unlabelled_stack=False)

    def arguments(self) -> Callable[[], tuple[Any, Any]]:
        """For a worker to call, to get the input and the cells beside it as `register` takes them.

        Files of several parts go by their paths, since `content` may be only one of those parts.
        """
        source, cells, given = self.source, self.given_cells(), self.given()
        layer, series = self.chooser.layer, self.is_series
        numbers = layer.metadata.get(SECTION_NUMBERS) if series and layer is not None else None
        whole = _path_of(source) if series or self._listed_planes else None
        beside = _path_of(cells) if series or (self._planes > 1 and not self._is_movie) else None

        def opened() -> tuple[Any, Any]:
            content: Any = whole or given
            if numbers is not None and isinstance(given, Recording):
                from ...workflows.review.part_previews import numbered_layers

                content = numbered_layers(given, numbers)
            return content, beside or (cells and cells.data)

        return opened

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

    def _on_sections(self) -> None:
        if self.is_series != self._as_series:
            self._preset = replace(self.reading, region=None)
            self._source = None
            self._on_source()

    @property
    def _listed_planes(self) -> tuple[int, ...]:
        """The numbers of the planes that a file of cells tells apart."""
        return self.content.planes if isinstance(self.content, Segmentation) else ()

    @property
    def _is_movie(self) -> bool:
        return self.recording is not None and bool(self.fields.movie.value)

    def _typed_depths(self) -> tuple[float, ...] | None:
        """None where nothing is typed, and empty where that is no list of numbers."""
        words = self.fields.depths.value.replace(",", " ").replace(";", " ").split()
        try:
            depths = tuple(map(float, words))
        except ValueError:
            return ()
        return (depths if len(depths) > 1 and np.isfinite(depths).all() else ()) if words else None

    @property
    def _depths(self) -> tuple[float, ...] | None:
        """The planes' depths in µm, where a spacing cannot say them."""
        if not self.has_depth or self.is_series:
            return None
        # A z step in a spacing would claim a pixel size too.
        step_um = self.fields.step.value * (not self.sized)
        even = tuple(number * step_um for number in self._listed_planes) if step_um else None
        return self._typed_depths() or even or None

    def _spacing(self) -> tuple[float, ...] | None:
        """None while the input's own sizes stand."""
        step, pixel = self.fields.step.value, self.fields.pixel.value
        if self._listed_planes and not pixel:
            return None
        if self.content is None or (step, pixel) == self._stated or not (step or pixel):
            return None
        _, y, x = self.content.spacing
        across = (y, x) if y and x and pixel in (0, self._stated[1]) else None
        pixel = pixel or 1.0
        across = across or (pixel * (y / x if y and x else 1), pixel)
        return (step, *across) if self.has_depth and step else across

    def _region(self) -> Region | None:
        reach_um = REACHES[self.fields.search.value]
        if self.recording is None or not self.is_volume or self.is_series or np.isinf(reach_um):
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
        section_um = self._preset.section_um if self._preset else None
        self.part_count, self._as_series = 0, section_um is not None
        with self.fields.changed.blocked(), self.fields.sections.changed.blocked():
            self.fields.sections.value = section_um or 0
        if source is None:
            self._preset = self.box = None
            self._show_fields()
        else:
            unset = self.role == "moving" and self._preset is None
            work = partial(_read, source, Reading(self.role, section_um=section_um), unset)
            self.reader.run(work, lambda read: self._on_read(old, *read))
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
            fields.whole.value = preset.plane is None and (in_depth or bool(self._listed_planes))
            fields.depths.value = ", ".join(f"{depth:g}" for depth in preset.depths or ())
            numbers = self._listed_planes or range(planes)
            fields.plane.range = numbers[0], numbers[-1]
            plane = numbers[len(numbers) // 2] if preset.plane is None else preset.plane
            fields.plane.value = int(np.clip(plane, numbers[0], numbers[-1]))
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
        return self._layers if self.role == "moving" else 1

    @property
    def _layers(self) -> int:
        return self.recording.data.shape[2] if self.recording else len(self._listed_planes) or 1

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
        series, scenes = self.is_series, bool(recording and recording.scenes and recording.path)
        one_image = recording is not None and not (self.has_depth or scenes or series)
        shown = {
            "sections": self.role == "fixed" and self._source is not None and not one_image,
            "cuts": series,
            "scene": scenes and not series,
            "in_um": isinstance(self.content, Segmentation)
            and not (len(self.content.cells.outlines) or any(self.content.in_um)),
            "pixel": self.content is not None,
            "step": self.has_depth and not self._numbered,
            "depths": self.has_depth and not series and 1 < self._layers <= _MAX_PLANES,
            "channel": recording is not None and recording.channels > 1,
            "movie": recording is not None and recording.data.shape[0] == 1 < self._planes,
            "whole": self._planes > 1 and not self._is_movie,
            "plane": self.reading.plane is not None,
            **dict.fromkeys(("projection", "frames", "motion"), movie),
            "depth": self.part_count > 1 or (self.has_depth and not (series or self.question)),
            "thickness": self.has_depth and not (series or self.part_count or self.question),
            "search": self.is_volume and self.role == "fixed" and not series,
        }
        for name, visible in shown.items():
            fields[name].visible = visible
        self.about.setVisible(self._source is not None)

    @property
    def _numbered(self) -> bool:
        """Whether a layer says which section each of its planes is."""
        layer = self.chooser.layer
        return self.is_series and layer is not None and SECTION_NUMBERS in layer.metadata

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
        arguments, reading = self.arguments(), replace(self.reading, region=self.box)
        # Until their depths are known, several planes are shown by what was read of them.
        asking, voxel_um = bool(self._listed_planes and self.question), self.voxel_um
        if asking and isinstance(content, Segmentation):
            voxel_um = voxel_um[-content.cells.ndim :]
        look = reading, voxel_um, self.slab_um
        planes = self.has_depth and (self.role == "moving" or self._depths or self._listed_planes)
        parted = (self.is_series or planes) and not asking
        index = self.fields.depth.value if self.part_count else None

        def work(progress: Progress) -> "PartPreview":
            from ...workflows.review.part_previews import PartPreview, preview_part

            given, cells = (content, None) if asking else arguments()
            part = preview_part(given, cells, reading, index, progress) if parted else None
            return part or PartPreview(*preview_side(given, cells, *look, progress))

        self.previewer.run(work, self._on_previewed)

    def _on_previewed(self, found: "PartPreview") -> None:
        self.image, self.outlines, self.part_count = found.image, found.outlines, found.count
        depth, about = self.fields.depth, found.about
        if found.count:
            with self.fields.changed.blocked():
                depth.range, depth.value = (0, found.count - 1), found.index
        # The slider counts the parts, whose own numbers may have gaps.
        depth.label = found.title or "Depth, section"
        depth.native.findChild(QAbstractSpinBox).setVisible(not found.count)
        self._show_fields()
        self.about.setText(f"⚠ {self.question}" if self.question else in_dock_words(about))
        self.changed.emit()

    def _on_failed(self, error: NeuroregError) -> None:
        self.image = None
        self._show_fields()
        path = _path_of(self.source)
        hint = " If it has a file for each section, say below how far apart those are."
        unread = self.role == "fixed" and not (self.content or self.is_series)
        hint *= bool(unread and path and path.is_dir())
        self.about.setText(f"⚠ {in_dock_words(str(error))}{hint}")
        self.changed.emit()


def _path_of(source: Input | None) -> Path | None:
    on_disk = source is not None and source.shear is None and isinstance(source.content, Path)
    return source.content if source and on_disk else None


def _read(source: Input, reading: Reading, check_stack: bool, _: Progress) -> tuple[Any, bool]:
    """What an input holds, and whether its planes may be depths though they pass for frames."""
    import_libraries()
    from ...workflows.review.part_previews import sample_part

    path = _path_of(source)
    content: Any = (path and sample_part(path, reading)) or source.data
    unclear = check_stack and isinstance(content, Recording)
    return content, unclear and may_be_z_stack(content, Reading("moving"))
