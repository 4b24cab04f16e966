"""What the Trace dock holds: the volume, the arbors in it, and where the warp puts them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QObject, Signal

from ...inputs.prepare import channel_choices, prepare
from ...model import Array, Image, InputError, Progress, Reading, Recording, Role
from ...result.registration import Registration
from ...tracing.arbor import Arbor
from ...tracing.autosave import StoredArbors
from ...tracing.mapping import map_arbor
from ...tracing.matched import Start, Traced, file_names, fixed_volume, matched_starts, trace_each
from ...tracing.proofreading import MENDED, loose, rows_at
from ...tracing.traced_work import TracedWork
from ..canvas.arbor_layers import ArborFiles, files_of
from ..canvas.layer_manager import LayerManager
from ..state import ReviewState
from .volume_form import VolumeForm

if TYPE_CHECKING:
    from ...model.identities import Identities
    from ...tracing.methods.tracer import Tracer

#: A copy of a file gets nodes this close, so that any part of it can be clicked.
_NODE_UM = 1.0


@dataclass(frozen=True, eq=False)
class Entry:
    """A row of the list: a matched cell, a clicked point, or a tracing from a file."""

    #: What the selection remembers it by.
    key: Hashable
    start: Start
    traced: Traced | None = None
    #: Set for a tracing from a file.
    files: ArborFiles | None = None

    @property
    def arbor(self) -> Arbor | None:
        return None if self.traced is None else self.traced.arbor

    @property
    def is_cell(self) -> bool:
        return self.start.fixed_id is not None

    @property
    def role(self) -> Role:
        """The side in whose µm `arbor` is."""
        return "fixed" if self.files is None else self.files.role

    @property
    def state(self) -> str:
        if self.traced is None:
            return "not yet"
        if self.arbor is None or self.files:
            return "file" if self.files else "failed"
        return "mended" if MENDED in self.traced.notes else "traced"


class TracedVolume:
    """A volume and its tracer, which keeps what it has segmented. Both are made in a worker."""

    def __init__(self, key: Hashable, read: Callable[[Progress], Image]) -> None:
        self.key, self._read = key, read
        self._image: Image | None = None
        self._tracer: tuple[Hashable, Tracer] | None = None

    def image(self, progress: Progress) -> Image:
        self._image = self._image or self._read(progress)
        return self._image

    def tracer(self, options: dict[str, Any], progress: Progress) -> "Tracer":
        if self._tracer is None or self._tracer[0] != tuple(options.items()):
            with progress.step("start"):
                from ...tracing.methods.tracer import Tracer

                self._tracer = tuple(options.items()), Tracer(self.image(progress), **options)
        return self._tracer[1]


class Tracings(QObject):
    """An arbor belongs to an ex-vivo cell, and takes the name of whichever is its partner."""

    #: `entries` are others.
    changed = Signal()
    #: `in_frame` has more, or newer, answers.
    mapped = Signal()
    #: `volume` is another.
    reopened = Signal()
    _arrived = Signal(object, object)

    def __init__(self, state: ReviewState, stage: LayerManager, form: VolumeForm) -> None:
        super().__init__()
        self.state, self.stage, self.form = state, stage, form
        self.entries: list[Entry] = []
        self.volume: TracedVolume | None = None
        #: Whether the volume is the review's ex-vivo side, so that arbors go through its warp.
        self.linked = False
        self.identities: Identities | None = None
        self._works: list[TracedWork] = []
        self.work = self.work_in(_about(("",)))
        #: The folder of the review. It changes only once the arbors have followed a save.
        self._folder = state.folder
        #: The start that was clicked last, and the work that it is in.
        self._clicked: tuple[TracedWork, Start] | None = None
        self._in_um: dict[tuple[Arbor, Role, tuple[float, ...]], Arbor] = {}
        #: Each arbor on the other side, and the fit that took it there.
        self._mapped: dict[Arbor, tuple[Registration, Arbor]] = {}
        self._mapper = state.new_worker()
        self._arrived.connect(self._on_arrived)
        state.opened.connect(self._on_opened)
        state.saved.connect(self._on_saved)

    def refresh(self) -> None:
        """Take up the present review, volume and layers."""
        state, before = self.state, self.volume
        self._choose_volume()
        identities = state.assessment.identities if self.linked and state.assessment else None
        self.identities = identities and identities.with_decisions(
            state.registration.cell_decisions
        )
        cells = matched_starts(self.identities) if self.identities and self.volume else []
        traced = self.work.traced
        others = {t.start.id: t.start for t in traced if t.arbor and t.start.fixed_id is None}
        if self._clicked and self._clicked[0] is self.work:
            others.setdefault(self._clicked[1].id, self._clicked[1])
        starts = [*cells, *others.values()]
        keys = list(map(key_of, starts))
        found = (
            None if row < 0 else replace(traced[row], start=start)
            for start, row in zip(starts, rows_at(starts, traced), strict=True)
        )
        self.entries = list(map(Entry, keys, starts, found))
        self.entries += self._file_entries()
        if self.volume is not before:
            self.reopened.emit()
        self.changed.emit()

    def add_point(self, point: Array, pixel: Array) -> Start:
        """A start at a µm point, in place of any that has not led to an arbor."""
        name = "point z{:.0f} y{:.0f} x{:.0f}".format(*pixel)
        self._clicked = self.work, Start(name, file_names([name])[0], point)
        self.refresh()
        return self._clicked[1]

    def add_copy(self, entry: Entry) -> Start:
        """Take the tracing of a file among those that can be mended. The file stays as it is."""
        assert entry.arbor is not None
        copy = loose(f"{entry.start.id} copy", entry.arbor.resampled(_NODE_UM), self.work.traced)
        self.work.replace_all(f"copy {entry.start.id}", (*self.work.traced, copy))
        self.work.record()
        self.refresh()
        return copy.start

    def trace(
        self, starts: Sequence[Start], options: dict[str, Any], done: Callable[[], Any]
    ) -> None:
        """Each arbor is listed as soon as it is there, and stays if the rest is cancelled."""
        volume, work = self.volume, self.work
        somata = self.identities.fixed.centres if self.identities else None
        assert volume is not None

        def run(progress: Progress) -> None:
            for traced in trace_each(volume.tracer(options, progress), starts, somata, progress):
                self._arrived.emit(work, traced)

        self.state.task.run(run, lambda _: done())

    def in_frame(self, entry: Entry, role: Role) -> Arbor | None:
        """The entry's arbor in one side's µm; None while no warp has taken it there."""
        if entry.arbor is None or entry.role == role:
            return entry.arbor
        found = self._mapped.get(entry.arbor) if self.linked and not self.state.unfitted else None
        return found and found[1]

    def follow_fit(self) -> None:
        """Take to the other side every arbor that the present fit has not yet mapped."""
        fit = self.state.fitted if self.linked else None
        arbors = {entry.arbor: entry.role for entry in self.entries if entry.arbor is not None}
        self._mapped = {a: self._mapped[a] for a in arbors if fit and a in self._mapped}
        late = [a for a in arbors if a not in self._mapped or self._mapped[a][0] is not fit]
        if fit is None or not late:
            self._mapper.cancel()
            return

        def work(progress: Progress) -> dict[Arbor, tuple[Registration, Arbor]]:
            return {a: (fit, map_arbor(fit, a, arbors[a] == "fixed")) for a in progress.each(late)}

        def done(found: dict[Arbor, tuple[Registration, Arbor]]) -> None:
            self._mapped |= found
            self.mapped.emit()

        self._mapper.run(work, done)

    def work_in(self, about: StoredArbors) -> TracedWork:
        """The work on a volume that belongs to a result folder, or without one the latest."""
        for work in reversed(self._works):
            if work.is_of(about) and about.source in (None, work.about.source):
                return work
        self._works.append(work := TracedWork(about, self.state.warn))
        self.state.keep(work.autosave)
        return work

    def _work_of_review(self) -> TracedWork:
        fixed = self.state.registration.fixed
        space = fixed.name, fixed.grid.shape, fixed.grid.spacing
        return self.work_in(_about(space, self._folder, fixed.fingerprint))

    def _on_opened(self) -> None:
        """A folder that is opened again is read again, unless its arbors have unsaved changes."""
        self._folder = folder = self.state.folder
        for work in list(self._works):
            if folder is not None and work.about.source == folder and not work.changed:
                self._works.remove(work)
                self.state.release(work.autosave)

    def _on_saved(self) -> None:
        assert self.state.folder is not None
        work, self._folder = self._work_of_review(), self.state.folder
        try:
            work.save(self._folder)
        except InputError as error:
            self.state.warn(f"The result is saved, but its arbors are not. {error}")
        self.changed.emit()

    def _on_arrived(self, work: TracedWork, traced: Traced) -> None:
        if not self.stage.closed:
            work.add(traced)
            work.record()
            self.refresh()

    def _choose_volume(self) -> None:
        form, state = self.form, self.state
        registration = state.registration if state.review else None
        chosen, reading = form.given() if form.is_volume else None, form.reading
        space: tuple[Any, ...] = ("",)
        read: Callable[[Progress], Image] | None = None
        self.linked = registration is not None and _can_stand_in(form.recording, registration)
        if registration is not None and self.linked:
            fixed = registration.fixed
            space = fixed.name, fixed.grid.shape, fixed.grid.spacing
            if fixed.grid.ndim == 3:
                channel = reading.channel if chosen else None
                read = partial(fixed_volume, registration, chosen, channel)
        elif isinstance(chosen, Recording):
            space = chosen.name, chosen.data.shape[2:], form.voxel_um
            read = partial(_read_plain, chosen, reading)
        key = space, form.content, reading.channel, registration and registration.fixed
        if read is None:
            self.volume = None
        elif self.volume is None or self.volume.key != key:
            self.volume = TracedVolume(key, read)
        self.work = self._work_of_review() if self.linked else self.work_in(_about(space))
        form.set_sized(self.linked)

    def _file_entries(self) -> list[Entry]:
        entries, known, self._in_um = [], self._in_um, {}
        for files in filter(None, map(files_of, self.stage.viewer.layers)):
            voxel_um = self._voxel_um(files.role) if files.in_voxels else (1.0,) * 3
            names = list(files.arbors)
            for name, file_name in zip(names, file_names(names), strict=True):
                # The same object as last time, so that it is not mapped again.
                key = files.arbors[name], files.role, voxel_um
                arbor = self._in_um[key] = known.get(key) or files.arbors[name].scaled(voxel_um)
                start = Start(name, file_name, arbor.points[0])
                entries.append(Entry((files, name), start, Traced(start, arbor), files))
        return entries

    def _voxel_um(self, role: Role) -> tuple[float, ...]:
        """A plane's pixels are taken to be as deep as they are wide."""
        if not self.linked:
            return self.form.voxel_um if self.form.is_volume else (1.0,) * 3
        spacing = getattr(self.state.registration, role).grid.spacing
        return (spacing[-1], *spacing)[-3:]


def key_of(start: Start) -> Hashable:
    """The key of the entry that has this start, unless that is a file."""
    return "point" if start.fixed_id is None else "cell", start.id


def _about(
    space: tuple[Any, ...], folder: Path | None = None, fingerprint: str | None = None
) -> StoredArbors:
    """`space` is the volume's name, its shape and the size of its voxels."""
    return StoredArbors(space[0], repr(space), folder, (), fingerprint)


def _can_stand_in(recording: Recording | None, registration: Registration) -> bool:
    """Whether nothing else was chosen, or something with the voxels of the registered volume."""
    fixed = registration.fixed
    if recording is None:
        return True
    return fixed.grid.ndim == 3 and (
        fixed.cells_only or recording.data.shape[2:] == fixed.grid.shape
    )


def _read_plain(recording: Recording, reading: Reading, progress: Progress) -> Image:
    channel = channel_choices(recording, reading)[0]
    return prepare(recording, replace(reading, channel=channel), progress)
