"""The study's first step: list the datasets, and link them."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from napari.utils.color import ColorArray
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from ...model import Array, Image, InputError, Progress, State
from ..canvas.layer_manager import LayerManager
from ..controls.colours import STATE_COLOURS
from ..controls.factories import (
    ask_files,
    ask_folder,
    ask_new_folder,
    ask_open,
    button,
    column,
    in_dock_words,
    label,
    primary,
    row,
    tooltip,
)
from ..controls.table import Column, IdTable
from ..page import Page
from ..state import ReviewState
from .dataset_table import DatasetTable
from .study_scene import IMAGE, OUTLINES, dataset_colour, draw_image, draw_outlines

if TYPE_CHECKING:
    from ...workflows.batch.state import SiteResult
    from ...workflows.study.listing import Listed
    from ...workflows.study.review import StudyReview

_OUTCOMES = {
    "good": STATE_COLOURS[State.PROPOSED],
    "partial": STATE_COLOURS[State.ACCEPTED],
    "waiting": STATE_COLOURS[State.PRUNED],
    **dict.fromkeys(("doubtful", "no match", "failed"), STATE_COLOURS[State.REJECTED]),
}
_PAIR_COLUMNS = (
    Column("Pair", "Two datasets that are registered to each other."),
    Column("Grade", "The study uses the good and the partial ones.", colours=_OUTCOMES),
    Column("µm", "The registration's error.", ".1f"),
)
_HINT = (
    "Drop the days, stacks and rounds here, with their cell files. A linked study or a list of "
    "datasets can be dropped too."
)


class DatasetsPage(Page):
    #: The `StudyReview` of what has been linked or opened.
    linked = Signal(object)
    #: The `SiteResult` of a pair that the user wants to see.
    pair_wanted = Signal(object)
    _registered = Signal(list)

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__(state, stage)
        self.listed: list[Listed] = []
        self.sites: list[SiteResult] = []
        #: Where the list is linked. It is asked for when it is first needed.
        self.folder: Path | None = None
        self._reader = state.new_worker(announce=False)
        self._previewed: Listed | None = None
        self.table, self.pairs = DatasetTable(), IdTable(_PAIR_COLUMNS, sort_by=0)
        self.about, self.tally, self.place = label(_HINT), label(), label()
        self._build()
        self.table.edited.connect(self._set_list)
        self.table.refused.connect(state.warn)
        self.table.itemSelectionChanged.connect(self._show_dataset)
        self.pairs.picked.connect(self._enable)
        self.pairs.doubleClicked.connect(self.open_pair.click)
        self._registered.connect(self._show_pairs)
        self._reader.failed.connect(self._on_unreadable)
        state.task.busy_changed.connect(self._enable)
        state.task.failed.connect(self._on_failed)
        self._enable()

    @property
    def current(self) -> "Listed | None":
        at = self.table.currentRow()
        return self.listed[at] if 0 <= at < len(self.listed) else None

    def enter(self) -> None:
        super().enter()
        self._previewed = None
        self.stage.show(())
        self._show_dataset()

    def leave(self) -> None:
        super().leave()
        self._reader.cancel()

    def add(self, paths: Sequence[Path]) -> None:
        """Add the datasets in these files and folders to the list."""
        listed = self.listed

        def work(progress: Progress) -> tuple[list["Listed"], list[str]]:
            from ...workflows.study.listing import with_files

            return with_files(listed, paths, progress), progress.warnings

        def done(found: tuple[list["Listed"], list[str]]) -> None:
            linked = {path.resolve() for s in self.sites for path in (s.moving, s.fixed)}
            if not listed and linked.isdisjoint(new.image.resolve() for new in found[0]):
                # These are not the datasets of the study that is open, which Link would replace.
                self.folder = None
                self._show_pairs([])
            self._set_list(found[0], min(len(listed), len(found[0]) - 1))
            self.state.announced.emit(" ".join(found[1]), True)

        self.state.task.run(work, done)

    def open_study(self, path: Path) -> None:
        """Review a linked study. If it was linked here, its list comes back too."""

        def work(progress: Progress) -> tuple["StudyReview", list["Listed"], list["SiteResult"]]:
            from ...workflows.study.folder import planned_pairs
            from ...workflows.study.listing import LIST_FILE, read_list
            from ...workflows.study.review import StudyReview

            review = StudyReview(path, progress)
            own = review.folder / LIST_FILE
            listed = read_list(own, progress) if own.is_file() else []
            return review, listed, planned_pairs(review.folder)

        self.state.announced.emit("", False)
        self.state.task.run(work, self._on_linked)

    def list_pairs(self) -> None:
        """Show how the pairs stand in the study's folder."""
        from ...workflows.study.folder import planned_pairs

        with suppress(InputError):
            self._show_pairs(planned_pairs(self.folder) if self.folder else [])

    def _build(self) -> None:
        self.add_files = button("Add files…", "Images, movies or cell files.", self._ask_files)
        self.add_folder = button(
            "Add a folder…", "A Suite2p folder, or a folder of datasets.", self._ask_folder
        )
        self.open = button("Open a study…", "The folder of a linked study.", self._ask_study)
        self.cells = button("Cells…", "Choose the cell file of this image.", self._ask_cells)
        order = "The datasets of each kind must be in the order of time."
        self.up = button("▲", f"Move it up. {order}", partial(self._move, -1))
        self.down = button("▼", f"Move it down. {order}", partial(self._move, 1))
        self.remove = button("Remove", "Take it off the list. Its files stay.", self._remove)
        self.clear = button("New", "Empty the list, to begin another study.", self._clear)
        self.open_pair = button(
            "Open the pair",
            "Review it in the Register dock, or place it by hand. Save it, and press Link again.",
            lambda: self.pair_wanted.emit(self._picked_pair),
        )
        self.link = primary(
            button("Link", "Register the pairs that are left, and link their cells.", self._link)
        )
        self.elsewhere = button("Folder…", "Choose the study's folder.", self._ask_place)
        self._pairs_part = QWidget()
        heading = row(self.tally, self.open_pair)
        heading.setStretch(0, 1)
        self._pairs_part.setLayout(column(heading, self.pairs))
        last = row(self.place, self.elsewhere)
        last.setStretch(0, 1)
        self.fill(
            row(self.add_files, self.add_folder, self.open),
            self.table,
            row(self.up, self.down, self.cells, self.remove, self.clear),
            self.about,
            self._pairs_part,
            last,
            self.link,
        )

    @property
    def _picked_pair(self) -> "SiteResult | None":
        at = self.pairs.currentIndex().row()
        return self.sites[self.pairs.shown_ids[at]] if at >= 0 else None

    def _ask_files(self) -> None:
        if paths := ask_files(self, "Days, stacks and rounds", "All files (*)"):
            self.add(paths)

    def _ask_folder(self) -> None:
        if folder := ask_folder(self, "A dataset, or a folder of datasets"):
            self.add([folder])

    def _ask_study(self) -> None:
        if folder := ask_folder(self, "The folder of a study"):
            self.open_study(folder)

    def _ask_cells(self) -> None:
        dataset = self.current
        assert dataset is not None
        cells = None if dataset.cells else ask_open(self, f"The cells of {dataset.name}")
        self._set_list([replace(d, cells=cells) if d is dataset else d for d in self.listed])

    def _ask_place(self) -> Path | None:
        beside = Path(os.path.commonpath([dataset.image.parent for dataset in self.listed]))
        folder = ask_new_folder(self, "Save the study as a folder", beside / "study")
        self.folder = folder or self.folder
        self._enable()
        return folder

    def _move(self, by: int) -> None:
        listed, at = list(self.listed), self.table.currentRow()
        listed.insert(at + by, listed.pop(at))
        self._set_list(listed, at + by)

    def _remove(self) -> None:
        rest = [dataset for dataset in self.listed if dataset is not self.current]
        self._set_list(rest, min(self.table.currentRow(), len(rest) - 1))

    def _clear(self) -> None:
        self.folder = None
        self._show_pairs([])
        self._set_list([])

    def _set_list(self, listed: list["Listed"], current: int | None = None) -> None:
        self.listed = listed
        self.table.show_list(listed)
        if current is not None:
            self.table.setCurrentCell(current, 0)
        self.state.announced.emit("", False)
        self._show_dataset()

    def _link(self) -> None:
        if (folder := self.folder or self._ask_place()) is None:
            return
        listed = self.listed

        def work(progress: Progress) -> tuple["StudyReview", list["Listed"], list["SiteResult"]]:
            from ...workflows.study.folder import planned_pairs
            from ...workflows.study.listing import write_list
            from ...workflows.study.plan import link_list
            from ...workflows.study.review import StudyReview

            def on_pair(_: "SiteResult") -> None:
                progress.check()
                self._registered.emit(planned_pairs(folder))

            path = write_list(listed, folder, progress)
            study, _ = link_list(path, folder, progress, on_pair=on_pair)
            return StudyReview(folder, progress, study), listed, planned_pairs(folder)

        self.state.announced.emit("", False)
        self.state.task.run(work, self._on_linked)

    def _on_linked(self, found: tuple["StudyReview", list["Listed"], list["SiteResult"]]) -> None:
        review, listed, sites = found
        self.folder = review.folder
        self._set_list(listed, 0)
        self._show_pairs(sites)
        self.linked.emit(review)

    def _show_pairs(self, sites: list["SiteResult"]) -> None:
        self.sites = sites
        words = {"pending": "waiting", "no_match": "no match", "failed": "failed"}
        outcomes = [words.get(site.status) or site.grade or "good" for site in sites]
        names, errors = [site.name for site in sites], [site.error_um for site in sites]
        columns = np.array(names, str), np.array(outcomes, str), np.array(errors, float)
        self.pairs.set_rows(np.arange(len(sites)), columns)
        done = sum(site.status == "registered" for site in sites)
        self.tally.setText(f"{done} of {len(sites)} pairs are registered.")
        self._enable()

    def _show_dataset(self) -> None:
        self._enable()
        if not self.active or (dataset := self.current) == self._previewed:
            return
        self._previewed = dataset
        if dataset is None:
            self._reader.cancel()
            self.about.setText(_HINT)
            self.stage.show(())
            return

        def work(progress: Progress) -> tuple[Image | None, Array, str]:
            from ...workflows.study.listing import preview_dataset

            return preview_dataset(dataset, progress)

        self.about.setText(f"Reading {dataset.image.name}…")
        self._reader.run(work, partial(self._draw, dataset, self.table.currentRow()))

    def _draw(self, dataset: "Listed", at: int, found: tuple[Image | None, Array, str]) -> None:
        image, outlines, text = found
        sized = bool(dataset.pixel_um or dataset.stated[-1])
        files = " with ".join(path.name for path in (dataset.image, dataset.cells) if path)
        self.about.setText(in_dock_words(f"{files}: {text}"))
        if image is not None:
            draw_image(self.stage, image)
        colours = np.asarray(ColorArray(dataset_colour(at))).repeat(len(outlines), axis=0)
        draw_outlines(self.stage, OUTLINES, outlines, colours)
        self.stage.show((*[IMAGE] * bool(image), OUTLINES), dataset.name, sized=sized)
        corners = outlines.reshape(-1, 2) if image is None else image.grid.bounds
        if len(corners):
            self.stage.camera.frame(np.array([corners.min(axis=0), corners.max(axis=0)]))

    def _on_failed(self) -> None:
        if self.active:
            self.list_pairs()

    def _on_unreadable(self, error: Exception) -> None:
        self.about.setText(in_dock_words(f"⚠ {error}"))
        self.stage.show(())

    def _enable(self) -> None:
        idle, dataset, at = not self.state.task.busy, self.current, self.table.currentRow()
        for widget in (self.add_files, self.add_folder, self.open, self.table):
            widget.setEnabled(idle)
        for widget in (self.clear, self.elsewhere):
            widget.setEnabled(idle and bool(self.listed))
        self.remove.setEnabled(idle and dataset is not None)
        self.cells.setEnabled(idle and dataset is not None and dataset.shape is not None)
        self.cells.setText("No cells" if dataset and dataset.cells else "Cells…")
        self.up.setEnabled(idle and at > 0)
        self.down.setEnabled(idle and 0 <= at < len(self.listed) - 1)
        self.link.setEnabled(idle and len(self.listed) > 1)
        self.open_pair.setEnabled(idle and self._picked_pair is not None)
        self._pairs_part.setVisible(bool(self.sites))
        folder = self.folder
        self.place.setText(f"Folder: {folder.name}" if folder else "Link asks for a folder.")
        self.place.setToolTip(tooltip(str(folder)) if folder else "")
