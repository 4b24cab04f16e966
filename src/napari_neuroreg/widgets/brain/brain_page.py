"""The Brain dock: register two whole brains by their volumes and surfaces, and see the result."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, Container
from napari.layers import Layer, Surface
from qtpy.QtWidgets import QWidget

from ...api import BrainRegistration, Registration, register_apart
from ...brains.autosave import UNSAVED_BRAINS
from ...brains.result.warping import export_brains, warp_brain_file
from ...model import InputError, NeuroregError, NoMatchError, Progress, Settings
from ...result.core.provenance import has_changed
from ...workflows.review.autosave import Autosave, base_folder
from ...workflows.review.models import file_stem
from ..canvas.layer_manager import LayerManager
from ..controls.factories import (
    Folded,
    ask_new_folder,
    ask_open,
    ask_save,
    button,
    column,
    form,
    group,
    in_dock_words,
    label,
    primary,
    row,
    unused,
)
from ..controls.model_choice import ModelChoice, device_choice
from ..page import Page
from ..sources.brain_layers import is_brain_layer
from ..state import ReviewState
from .brain_form import BrainForm
from .brain_scene import BrainScene, brain_layers

_ABOUT = "Register two whole brains, such as MRI scans. Give all four meshes, or none."
#: For each format: its button, the end of the suggested name, and what it is.
_FILES = {
    "warped": ("Warped volume…", "warped.nii.gz", "The one volume on the other's voxels."),
    "itk-field": ("ITK field…", "field.nii.gz", "A displacement field for ANTs or Slicer."),
}


class BrainPage(Page):
    """Its result has nothing to decide on, so it is held here and is no review."""

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__(state, stage)
        self.result: BrainRegistration | None = None
        #: Where `result` came from, or was last saved.
        self.folder: Path | None = None
        self.scene, self.form = BrainScene(stage), BrainForm(stage.viewer)
        self._running = False
        self._autosave: Autosave | None = None
        self.outcome, self.notes = label(_ABOUT), label()
        self._build()
        state.task.busy_changed.connect(self._refresh)
        state.task.failed.connect(self._on_failed)
        state.task.cancelled.connect(self._on_failed)
        state.replaced.connect(self.put_away)
        state.closed.connect(self._on_closed)
        stage.viewer.layers.events.inserted.connect(self._on_inserted)
        stage.viewer.dims.events.ndisplay.connect(self._draw)
        for layer in filter(is_brain_layer, stage.viewer.layers):
            self._offer(layer)
        self._refresh()

    def enter(self) -> None:
        super().enter()
        self.stage.show((), ndisplay=self.stage.viewer.dims.ndisplay)
        if self.result is not None:
            self._show_view(solid=bool(self.result.cortices))

    def leave(self) -> None:
        super().leave()
        self.scene.put_away()

    def run(self) -> None:
        try:
            inputs = self.form.inputs()
        except InputError as error:
            self.state.announced.emit(str(error), True)
            return
        settings = Settings(**{field.name: field.value for field in self.expert})

        def work(progress: Progress) -> Any:
            return register_apart(progress, **inputs(), settings=settings)[0]

        self._start(work, None)
        self._running = True

    def open(self, result: BrainRegistration, folder: Path) -> None:
        """Show a saved result, and take its volumes and settings for another run."""
        for role, part in self.form.parts:
            side = getattr(result, role)
            path = side.path if part == "volume" and not has_changed(side) else None
            self.form.choose(role, part, path if path and path.exists() else None)
        self.expert.transform.value = result.settings.transform.replace("tps", "diffeomorphic")
        self._start(lambda _: result, folder)

    def recover(self, folder: Path) -> None:
        """Show the result in an autosave folder."""
        self._start(lambda _: Registration.load(base_folder(folder, UNSAVED_BRAINS)), None, folder)

    def put_away(self) -> None:
        """Remove a result that is on disk. One that is not stays, for the user to save."""
        if self.result is not None and self.folder is not None:
            self.scene.replace({})
            self.result = self.folder = None
            self.inputs.set_open(True)
            self._describe(_ABOUT)

    def _build(self) -> None:
        self.model = ModelChoice("Trained networks need only the volumes.", default="optimise")
        self.expert = Container(
            widgets=[
                ComboBox(name="transform", label="Warp", choices=("diffeomorphic", "affine")),
                self.model.box,
                device_choice(),
            ]
        )
        self.more = Folded(
            "Labels and expert settings", self.form.optional, form(self.expert), self.model.other
        )
        self.inputs = Folded("Inputs", self.form.main, self.more)
        self.inputs.set_open(True)
        self.register = primary(button("Register", "It takes some minutes.", self.run))
        self.footer = self.register
        self.before = button("Before", "The brains as their files place them.", self._draw, True)
        self.after = button("After", "The moving brain through the warp.", self._draw, True)
        self.solid = button("3D", "The surfaces.", partial(self._show_view, True), True)
        self.sections = button("Sections", "The volumes.", partial(self._show_view, False), True)
        for pressed in (self.before, self.after):
            pressed.setAutoExclusive(True)
        self.after.setChecked(True)
        self.save = button("Save result…", "A folder that reopens here.", self._save)
        self.files = {
            kind: button(text, tip, partial(self._export, kind))
            for kind, (text, _, tip) in _FILES.items()
        }
        self.warp_file = button("Warp a file…", "A volume, mesh or labels.", self._warp_file)
        ways = [("moving onto fixed", False), ("fixed onto moving", True)]
        kinds = [("values to blend", False), ("labels", True)]
        self.options = Container(
            widgets=[
                ComboBox(name="inverse", label="Direction", choices=ways),
                ComboBox(name="exact", label="The file holds", choices=kinds),
            ]
        )
        self._outputs, when = QWidget(), QWidget()
        when.setLayout(row(self.before, self.after))
        through = group(
            "Through the warp", form(self.options), self.warp_file, row(*self.files.values())
        )
        self._outputs.setLayout(column(when, row(self.solid, self.sections), self.save, through))
        self.fill(self.outcome, self.notes, self._outputs, self.inputs, None)
        self.notes.hide()

    def _start(
        self,
        get: Callable[[Progress], Any],
        folder: Path | None,
        recovered_from: Path | None = None,
    ) -> None:
        def work(progress: Progress) -> tuple[Any, ...]:
            result = get(progress)
            return result, brain_layers(result, progress), progress.warnings

        def done(found: tuple[Any, ...]) -> None:
            result, layers, warnings = found
            self.result, self.folder, self._running = result, folder, False
            self.state.release(self._autosave)
            if folder is None:
                self._autosave = self.state.keep(Autosave(self.state.warn, recovered_from))
                self._autosave.record(result, unsaved=True, work=UNSAVED_BRAINS)
            self.state.set_aside.emit()
            self.scene.replace(layers)
            self.inputs.set_open(False)
            self.after.setChecked(True)
            others = [
                text for text in (*result.warnings, *warnings) if text != result.quality.verdict
            ]
            marked = [f"⚠ {text}" for text in dict.fromkeys(others)]
            self._describe(result.quality.verdict, *marked)
            if self.active:
                self._show_view(solid=bool(result.cortices))

        self.state.announced.emit("", False)
        self.state.task.run(work, done)

    def _describe(self, outcome: str, *paragraphs: str) -> None:
        self.outcome.setText(in_dock_words(outcome))
        self.outcome.setStyleSheet("" if self.result is None else "font-weight: bold;")
        self.notes.setText(in_dock_words("\n\n".join(paragraphs)))
        self.notes.setVisible(bool(paragraphs))
        self._refresh()

    def _refresh(self) -> None:
        for widget in (self.register, self.inputs, self._outputs):
            widget.setEnabled(not self.state.task.busy)
        self._outputs.setVisible(self.result is not None)
        self.save.setText("Save result…" if self.folder else "Save result (not saved yet)…")

    def _show_view(self, solid: bool) -> None:
        self.scene.show_view(solid)
        self._draw()

    def _draw(self) -> None:
        if self.active:
            solid = self.stage.viewer.dims.ndisplay == 3
            self.solid.setChecked(solid)
            self.sections.setChecked(not solid)
            self.scene.show_when("before" if self.before.isChecked() else "after")

    def _on_failed(self, error: NeuroregError | None = None) -> None:
        if self._running and isinstance(error, NoMatchError):
            self.state.announced.emit(" ".join((str(error), *error.warnings)), True)
        self._running = False

    def _on_closed(self) -> None:
        self.leave()
        self.stage.viewer.layers.events.inserted.disconnect(self._on_inserted)
        self.stage.viewer.dims.events.ndisplay.disconnect(self._draw)

    def _on_inserted(self, event: Any) -> None:
        if is_brain_layer(event.value):
            self._offer(event.value)

    def _offer(self, layer: Layer) -> None:
        mesh = "sphere" if "sphere" in layer.name.lower() else "surface"
        self.form.offer(mesh if isinstance(layer, Surface) else "volume", layer, layer.name)

    def _suggestion(self, ending: str) -> Path:
        assert self.result is not None
        moving = self.result.moving
        beside = self.folder or moving.path
        return (beside.parent if beside else Path()) / f"{file_stem(moving.name)}-{ending}"

    def _save(self) -> None:
        suggestion = self._suggestion("registration")
        if (folder := ask_new_folder(self, "Save the result as a folder", suggestion)) is None:
            return
        if folder != self.folder and any(folder.glob("*")):
            folder = unused(folder / self._suggestion("registration").name)
        saved = partial(self._on_saved, folder)
        self._write(folder, lambda result, progress: result.save(folder, progress), saved)

    def _on_saved(self, folder: Path) -> None:
        if self.folder is None and self.result is not None and self._autosave is not None:
            self._autosave.record(self.result, unsaved=False, work=UNSAVED_BRAINS)
        self.folder = folder

    def _export(self, kind: str) -> None:
        text, ending, _ = _FILES[kind]
        inverse = self.options.inverse.value
        if out := ask_save(self, text.rstrip("…"), self._suggestion(ending)):
            # The save dialog has already asked about a file that exists.
            self._write(
                out,
                lambda result, at: export_brains(result, kind, out, at, inverse, overwrite=True),
            )

    def _warp_file(self) -> None:
        if (source := ask_open(self, "A volume, mesh or labels to warp")) is None:
            return
        out = ask_save(self, "Save the warped copy", source.with_name(f"warped-{source.name}"))
        if out is None:
            return
        inverse, labels = self.options.inverse.value, self.options.exact.value

        def write(result: Any, progress: Progress) -> None:
            warp_brain_file(result, source, out, inverse, labels, None, progress, overwrite=True)

        self._write(out, write)

    def _write(
        self, out: Path, write: Callable[[Any, Progress], Any], then: Callable[[], Any] = str
    ) -> None:
        result = self.result

        def work(progress: Progress) -> list[str]:
            write(result, progress)
            return progress.warnings

        def done(warnings: list[str]) -> None:
            then()
            self._refresh()
            self.state.announced.emit(" ".join((f"Wrote {out}.", *warnings)), bool(warnings))

        self.state.task.run(work, done)
