"""The Export step: save the result, carry other data across, and learn from the review."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, ComboBox, Container
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QPushButton

from ...model import InputError, Progress, Recording
from ...result.files.exports import NOT_OF_SERIES
from ...result.registration import Registration
from ...tracing.mapping import map_swc_file
from ...tracing.swc import is_swc
from ...workflows.review.models import file_stem, new_model_folder
from ..controls.factories import (
    ask_new_folder,
    ask_open,
    ask_save,
    button,
    form,
    group,
    label,
    primary,
    row,
    tooltip,
    unused,
)
from ..controls.status import ProgressRow
from ..page import Page
from ..scene.warped_layers import Results
from ..sources.chooser import LayerList
from .figure_dialog import FigureDialog

if TYPE_CHECKING:
    from ...workflows.training import FineTuning

#: For each format: its button, the end of the suggested name, and what it is.
_FILES = {
    "report": ("Report…", "report.html", "One HTML file: pictures, figures and a methods text."),
    "figure": ("Figure…", "figure.pdf", "See the overlay with a scale bar, and save it."),
    "affine": ("Affine matrix…", "affine.txt", "The warp without its bend, as a matrix."),
    "itk-affine": ("ITK affine…", "affine.tfm", "The same, for SimpleITK, ANTs or Slicer."),
    "matches": ("Match table…", "matches.csv", "Every match with its state, in pixels."),
    "bigwarp": ("To BigWarp…", "landmarks.csv", "BigWarp landmarks that fit the two image files."),
    "warped": ("Warped image…", "warped.ome.tif", "The matched image on the other's pixels."),
    "itk-field": ("ITK field…", "field.mha", "A displacement field for SimpleITK, ANTs or Slicer."),
    "table": ("Full table…", "table.csv", "Each cell with its own columns and genes; or .parquet."),
    "anndata": ("AnnData…", "cells.h5ad", "The same for scanpy, with the traces."),
    "nwb": ("NWB…", "identified.nwb", "A copy of the recording's NWB file, with those columns."),
    "cells": ("Pairs…", "cells.csv", "Each in-vivo cell's partner, with its probability."),
    "cell-labels": ("Labels…", "labels.ome.tif", "Ex-vivo cells, numbered by in-vivo id."),
    "cell-brightness": ("Brightness…", "brightness.csv", "Each pair's brightness, by channel."),
}
_LEARNING_SETTINGS = ("model", "backbone", "superpoint", "device", "seed")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


class ExportPage(Page):
    #: The folder of a new model.
    learned = Signal(Path)

    def __init__(self, results: Results) -> None:
        super().__init__(results.state, results.stage)
        self.results = results
        self.learner = self.state.new_worker()
        self.save = primary(
            button("Save result", "A folder that reopens here and on the command line.", self._save)
        )
        self.save_as = button("Save as…", "Save in another folder.", partial(self._save, True))
        self.save_as.setMinimumHeight(self.save.sizeHint().height())
        self.where = label()
        self.figure = FigureDialog(self.state, self)
        self.figure.wanted.connect(partial(self._export, "figure"))
        self.files: dict[str, QPushButton] = {
            kind: button(
                text, tip, self.figure.preview if kind == "figure" else partial(self._export, kind)
            )
            for kind, (text, _, tip) in _FILES.items()
        }
        ways = [("in vivo onto ex vivo", False), ("ex vivo onto in vivo", True)]
        self.options = Container(
            widgets=[ComboBox(name="inverse", label="Direction", choices=ways)]
        )
        self.labels = CheckBox(text="It holds labels", tooltip="Keeps the file's values exact.")
        self.layers = LayerList(
            self.stage.viewer, (ImageLayer, Labels, Points), "An image, labels or points layer."
        )
        self._listed: list[Any] = []
        self.warp_layer = button("Warp layer", "Add a warped copy of it.", self._warp_layer)
        self.warp_file = button(
            "Warp a file…", "An image, movie, label image, CSV of points or SWC.", self._warp_file
        )
        self.learn = button(
            "Learn from my curation",
            "Fine-tune the matcher on this review, for data like it. It takes some minutes, and "
            "you can go on working.",
            self._learn,
        )
        files = self.files
        self._warping = group(
            "Through the warp",
            form(self.options),
            row(files["warped"], files["itk-field"]),
            row(files["affine"], files["itk-affine"]),
            row(self.layers, self.warp_layer),
            row(self.labels.native, self.warp_file),
        )
        self._tables = group(
            "Matches",
            row(files["report"], files["figure"]),
            row(files["matches"], files["bigwarp"]),
        )
        self._cells = group(
            "Cells",
            row(files["table"], files["anndata"], files["nwb"]),
            row(files["cells"], files["cell-labels"], files["cell-brightness"]),
        )
        self.learning = ProgressRow(self.learner)
        self.fill(
            row(self.save, self.save_as),
            self.where,
            self._tables,
            self._cells,
            self._warping,
            self.learn,
            self.learning,
            None,
        )
        self.layers.outdated.connect(self._list_layers)
        for signal in (self.state.edited, self.state.warped, self.state.task.busy_changed):
            signal.connect(self._refresh)
        self.state.saved.connect(self._refresh)
        self.learner.busy_changed.connect(self._refresh)
        self.state.replaced.connect(self._on_replaced)
        self.options.inverse.changed.connect(results.set_inverse)
        results.added.connect(self._frame)
        self._list_layers()

    @property
    def available(self) -> bool:
        return self.state.review is not None

    def enter(self) -> None:
        super().enter()
        self.stage.show(())
        self.results.hurry()
        self.stage.camera.frame_visible()
        self._refresh()

    def _frame(self) -> None:
        if self.active:
            self.stage.camera.frame_visible()

    def _on_replaced(self) -> None:
        self.options.inverse.value = self.results.inverse

    def _refresh(self) -> None:
        state = self.state
        if state.review is None or not self.active:
            return
        idle, fitted = not state.task.busy, not state.unfitted
        for widget in (self.save, self.save_as, self._tables):
            widget.setEnabled(idle)
        self._warping.setEnabled(idle and fitted)
        self._cells.setEnabled(idle and fitted)
        self._cells.setVisible(
            bool(state.registration.moving.cells and state.registration.fixed.cells)
        )
        for kind in ("report", "figure"):
            self.files[kind].setEnabled(fitted)
        # A series has no single image or pose to write, or to warp onto.
        series = state.registration.fixed.part_name == "section"
        for kind in NOT_OF_SERIES:
            self.files[kind].setVisible(not series)
        self.options.inverse.enabled = not series
        self.learn.setVisible(state.registration.kind.trains_matcher)
        self.learn.setEnabled(fitted and not self.learner.busy)
        if state.folder is None:
            self.where.setText("Not saved yet.")
        else:
            news = "Not yet saved" if state.review.changed else "Saved"
            self.where.setText(f"{news} in {state.folder.name}.")
        self.where.setToolTip(tooltip(str(state.folder)) if state.folder else "")

    def _list_layers(self) -> None:
        index = self.layers.currentIndex()
        chosen, self._listed = self._listed[index : index + 1], self.layers.layers
        rows = [row for row, layer in enumerate(self._listed) if layer in chosen]
        self.layers.fill([layer.name for layer in self._listed], rows[0] if rows else 0)
        self.warp_layer.setEnabled(bool(self._listed))

    def _suggestion(self, ending: str) -> Path:
        moving = self.state.registration.moving
        beside = self.state.folder or moving.path
        return (beside.parent if beside else Path()) / f"{file_stem(moving.name)}-{ending}"

    def _save(self, elsewhere: bool = False) -> None:
        folder = None if elsewhere else self.state.folder
        folder = folder or ask_new_folder(
            self, "Save the result as a folder", self._suggestion("registration")
        )
        # A folder that holds anything else, even another result, gets a new one inside it.
        if folder and folder != self.state.folder and any(folder.glob("*")):
            folder = unused(folder / self._suggestion("registration").name)
        if folder is not None:
            self.state.save(folder)

    def _export(self, kind: str, width_mm: float | None = None) -> None:
        text, ending, _ = _FILES[kind]
        inverse = self.options.inverse.value
        fixed = self.results.sources.get("fixed")
        if (out := ask_save(self, text.rstrip("…"), self._suggestion(ending))) is None:
            return

        def write(result: Registration, progress: Progress) -> None:
            from ...result.files import exports

            # A layer has no file from which its other channels could be read again.
            image = fixed.data if fixed and isinstance(fixed.data, Recording) else None
            back = inverse and kind in exports.TWO_WAY
            # The save dialog has already asked about a file that exists.
            exports.export(result, kind, out, progress, back, image, width_mm, overwrite=True)

        self._write(out, write)

    def _write(self, out: Path, write: Any) -> None:
        def work(result: Registration, progress: Progress) -> list[str]:
            write(result, progress)
            return progress.warnings

        self.state.run_on_result(work, partial(self._tell, f"Wrote {out}."))

    def _tell(self, news: str, warnings: list[str]) -> None:
        self.state.announced.emit(" ".join((news, *warnings)), bool(warnings))

    def _warp_layer(self) -> None:
        try:
            layer = self._listed[self.layers.currentIndex()]
            self.results.warp_layer(layer, self.options.inverse.value)
        except InputError as error:
            self.state.announced.emit(str(error), True)

    def _warp_file(self) -> None:
        source = ask_open(self, "An image, a table of points or a tracing, to warp")
        if source is None:
            return
        points = source.suffix.lower() in _TABLE_SUFFIXES
        suffix = ".swc" if is_swc(source) else ".csv" if points else ".ome.tif"
        name = f"{file_stem(source.name)}-warped{suffix}"
        out = ask_save(self, "Save the warped copy", source.with_name(name))
        inverse, labels = self.options.inverse.value, self.labels.value
        if out is None:
            return

        def write(result: Registration, progress: Progress) -> None:
            from ...result.apply.warping import map_point_file, warp_file

            if is_swc(source):
                map_swc_file(result, source, out, inverse, progress, overwrite=True)
            elif points:
                map_point_file(result, source, out, inverse, progress, overwrite=True)
            else:
                warp_file(result, source, out, inverse, labels, None, progress, overwrite=True)

        self._write(out, write)

    def _learn(self) -> None:
        registration = replace(self.state.registration)
        if not registration.matches.decided.any():
            self.state.announced.emit("Accept or reject some matches first, under Review.", True)
            return
        settings, out = registration.settings, new_model_folder(registration.moving.name)

        def work(progress: Progress) -> "FineTuning":
            from ...workflows.training import finetune

            options = {name: getattr(settings, name) for name in _LEARNING_SETTINGS}
            return finetune([registration], out, progress, **options)

        self.learner.run(work, self._on_learned)

    def _on_learned(self, outcome: "FineTuning") -> None:
        news = outcome.summary
        if outcome.folder is not None:
            self.learned.emit(outcome.folder)
            news += " It is now chosen under Match > Expert settings > Model."
        self.state.announced.emit(news, False)
