"""Opening and saving the Trace dock's SWC files, and recovering autosaved arbors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, Container
from napari.layers import Vectors
from qtpy.QtWidgets import QWidget

from ...model import Progress, Role
from ...model.markers import REGISTRATION_FILE
from ...result.core.provenance import allow_writing
from ...tracing.autosave import StoredArbors, read_arbors
from ...tracing.mapping import frame_comments, map_arbor
from ...tracing.matched import TABLE_FILE, Traced, write_arbor_table, write_traced
from ...tracing.swc import SUFFIXES, is_swc
from ..canvas.arbor_layers import arbor_layer, read_layer
from ..controls.factories import (
    SIDE_NAMES,
    ask_files,
    ask_new_folder,
    ask_save,
    button,
    column,
    form,
    primary,
    row,
    unused,
)
from .tracings import Entry, Tracings

_SIDES = [(SIDE_NAMES[role], role) for role in ("fixed", "moving")]


class TracingFiles(QWidget):
    def __init__(self, tracings: Tracings) -> None:
        super().__init__()
        self.tracings, self.state = tracings, tracings.state
        self._current: Entry | None = None
        self.open = button("Open SWC…", "Show tracings, and map them through the warp.", self._open)
        self.keep = primary(
            button("Save with the result", "They come back when it is opened.", self._keep)
        )
        self.save = button("Export…", "The selected arbor, as an SWC file.", self._save)
        self.save_all = button(
            "Export all…", "An SWC file for each arbor, and a table of them.", self._save_all
        )
        units = [("µm", False), ("voxels", True)]
        self.options = Container(
            widgets=[
                ComboBox(name="role", label="File was traced", choices=_SIDES),
                ComboBox(name="in_voxels", label="File is in", choices=units),
                ComboBox(
                    name="saved",
                    label="Export as",
                    choices=_SIDES,
                    tooltip="In vivo, beside a plane, z is the distance from that plane.",
                ),
            ]
        )
        self.setLayout(
            column(form(self.options), row(self.open, self.save, self.save_all), self.keep)
        )
        self.options.role.changed.connect(self._on_options)
        self.options.in_voxels.changed.connect(self._on_options)

    def show_entry(self, entry: Entry | None) -> None:
        """Offer what can be done with the selected entry."""
        self._current, options, linked = None, self.options, self.tracings.linked
        files, idle = entry and entry.files, not self.state.task.busy
        if files:
            options.role.value, options.in_voxels.value = files.role, files.in_voxels
        self._current = entry
        options.role.visible = bool(files) and (linked or options.role.value == "moving")
        options.in_voxels.visible, options.saved.visible = bool(files), linked
        self.open.setEnabled(idle)
        work = self.tracings.work
        self.keep.setVisible(linked and (work.changed or bool(work.arbors)))
        self.keep.setEnabled(idle and work.changed)
        self.keep.setText("Save with the result" if work.changed else "The arbors are saved")
        self.save.setEnabled(idle and bool(entry and entry.arbor))
        self.save_all.setEnabled(idle and any(other.arbor for other in self.tracings.entries))

    def open_files(self, paths: Sequence[Path]) -> None:
        """Add one layer of the user's for these files, or for those in a folder."""

        def done(data: tuple[Any, dict[str, Any], str]) -> None:
            self.tracings.stage.add_own(Vectors(data[0], **data[1]))

        self.state.task.run(lambda progress: read_layer(paths, progress), done)

    def _on_options(self) -> None:
        if self._current is not None and (files := self._current.files) is not None:
            files.role, files.in_voxels = self.options.role.value, self.options.in_voxels.value
            self.tracings.refresh()

    def _open(self) -> None:
        patterns = " ".join(f"*{s} *{s.upper()}" for s in SUFFIXES)
        if paths := ask_files(self, "Open tracings", f"Tracings ({patterns});;All files (*)"):
            self.open_files(paths)

    def _keep(self) -> None:
        moving = self.state.registration.moving
        suggestion = (moving.path.parent if moving.path else Path()) / "registration"
        if self.state.folder is not None:
            self.state.save(self.state.folder)
        elif folder := ask_new_folder(self, "Save the result as a folder", suggestion):
            self.state.save(unused(folder / suggestion.name) if any(folder.glob("*")) else folder)

    def _save(self) -> None:
        if (entry := self._current) is None:
            return
        suggestion = (self.state.folder or Path()) / self._file_name(entry)
        if (out := ask_save(self, "Export the arbor", suggestion)) is not None:
            path = out if is_swc(out) else out.with_name(f"{out.name}.swc")
            # The dialog has asked about replacing only the name that was typed.
            self._write({path: entry}, overwrite=path == out)

    def _save_all(self) -> None:
        suggestion = (self.state.folder or Path()) / "arbors"
        if (folder := ask_new_folder(self, "Export the arbors as a folder", suggestion)) is None:
            return
        named: dict[str, Entry] = {}
        for entry in self.tracings.entries:
            name = self._file_name(entry)
            while name.casefold() in map(str.casefold, named):
                name = f"{Path(name).stem}+.swc"
            if entry.traced is not None:
                named[name] = entry
        # Files that are there may have been proofread, so none is replaced.
        if any((folder / name).exists() for name in (*named, TABLE_FILE)):
            folder = unused(folder / "arbors")
        identities = self.tracings.identities
        self._write(
            {folder / name: entry for name, entry in named.items()},
            lambda cells, progress: write_arbor_table(folder, cells, identities, progress),
        )

    def _role(self, entry: Entry) -> Role:
        return self.options.saved.value if self.tracings.linked else entry.role

    def _file_name(self, entry: Entry) -> str:
        """A file's copy is told from the file by the side that it lies in."""
        side = f"-{SIDE_NAMES[self._role(entry)].replace(' ', '-')}" if entry.files else ""
        return f"{Path(entry.start.file_name).stem}{side}.swc"

    def _write(
        self,
        entries: dict[Path, Entry],
        then: Callable[[list[Traced], Progress], None] | None = None,
        overwrite: bool = False,
    ) -> None:
        registration = replace(self.state.registration) if self.tracings.linked else None
        volume = self.tracings.form.recording
        opened = [
            volume.path if volume else None,
            *(p for e in self.tracings.entries if e.files for p in e.files.paths),
        ]
        traced_in = self.tracings.work
        roles = [self._role(entry) for entry in entries.values()]

        def work(progress: Progress) -> tuple[list[Path], list[str]]:
            cells = []
            for source in dict.fromkeys(opened):
                allow_writing(registration, *entries, reads=source)
            for (path, entry), role in zip(progress.each([*entries.items()]), roles, strict=True):
                assert entry.traced is not None
                cell, in_vivo = entry.traced, role == "moving"
                if registration is not None and cell.arbor is not None and role != entry.role:
                    arbor = map_arbor(registration, cell.arbor, in_vivo, progress, path.name)
                    cell = replace(cell, arbor=arbor)
                cells.append(replace(cell, start=replace(cell.start, file_name=path.name)))
                comments = frame_comments(registration, in_vivo) if registration else ()
                write_traced(path, cell, comments, overwrite)
            if then is not None:
                then(cells, progress)
            return [path for path, entry in entries.items() if entry.arbor], progress.warnings

        def done(outcome: tuple[list[Path], list[str]]) -> None:
            paths, warnings = outcome
            traced_in.mark_exported(filter(None, (entry.arbor for entry in entries.values())))
            news = f"Wrote {len(paths)} files to {paths[0].parent}."
            news = f"Wrote {paths[0]}." if len(paths) == 1 else news
            self.state.announced.emit(" ".join((news, *warnings)), bool(warnings))

        self.state.task.run(work, done)


def recover_arbors(tracings: Tracings, folder: Path, open_result: Callable[[Path], Any]) -> None:
    """Open their result again too. Without it or their volume, they become a layer."""
    done = partial(_restore, tracings, folder, open_result)
    tracings.state.task.run(lambda _: read_arbors(folder), done)


def _restore(
    tracings: Tracings, folder: Path, open_result: Callable[[Path], Any], unsaved: StoredArbors
) -> None:
    work, source = tracings.work_in(unsaved), unsaved.source
    work.restore(unsaved, folder)
    tracings.state.set_aside.emit()
    tracings.refresh()
    if tracings.work is work:
        return
    if source is not None and (source / REGISTRATION_FILE).is_file():
        open_result(source)
        return
    arbors = {one.start.id: one.arbor for one in unsaved.traced if one.arbor}
    rows, properties, _ = arbor_layer(f"arbors in {unsaved.title}", arbors)
    tracings.stage.add_own(Vectors(rows, **properties))
