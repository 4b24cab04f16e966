"""The arbors of one volume while a person works on them: opened, autosaved, saved and recovered."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from ..io.protection.fingerprints import same_content
from ..model import InputError
from ..workflows.review.autosave import Autosave
from .arbor import Arbor
from .autosave import (
    ARBORS_FILE,
    StoredArbors,
    arbors_mark,
    read_arbors,
    record_arbors,
    save_arbors,
)
from .proofreading import Proofreading, rows_at


class TracedWork(Proofreading):
    """It begins with the arbors that the result folder `about.source` holds of the same volume.

    `warn` is called with a message for the user, perhaps from the autosave's thread.
    """

    def __init__(self, about: StoredArbors, warn: Callable[[str], None]) -> None:
        super().__init__()
        #: The volume and the result folder, without any arbors.
        self.about = replace(about, traced=())
        self.autosave, self._warn = Autosave(warn), warn
        #: The fingerprint of the file that was read or written last.
        self._seen: str | None = None
        if about.source is not None and (about.source / ARBORS_FILE).exists():
            self._open(about.source)
        #: The arbors that the result folder holds, and those that were written as SWC files.
        self._saved, self._exported = self.arbors, set[Arbor]()

    @property
    def changed(self) -> bool:
        """Whether the result folder holds other arbors than these."""
        return self.arbors != self._saved

    def is_of(self, other: StoredArbors) -> bool:
        """Whether `other` is about the same volume."""
        marks = self.about.fingerprint, other.fingerprint
        return self.about.volume_key == other.volume_key and (None in marks or same_content(*marks))

    def save(self, folder: Path) -> None:
        """Write the arbors in a result folder, which is theirs from then on."""
        if self.changed or (self.arbors and folder != self.about.source):
            save_arbors(folder, self._stored(), self._seen, self._warn)
            self._seen, self._saved = arbors_mark(folder), self.arbors
        self.about = replace(self.about, source=folder)
        self.record()

    def mark_exported(self, arbors: Iterable[Arbor]) -> None:
        self._exported.update(arbors)
        self.record()

    def restore(self, stored: StoredArbors, folder: Path) -> None:
        """Take back the arbors of an autosave `folder`, but for those that were traced since."""
        since = [one for one in self.traced if one.arbor and one.arbor not in self._saved]
        # An autosave of version 1 lacks the arbors that had been saved.
        saved = [one for one in self.traced if one.arbor in self._saved and stored.unsaved is None]
        traced = since
        for older in (stored.traced, saved):
            rows = rows_at([one.start for one in older], traced)
            traced = [one for one, row in zip(older, rows, strict=True) if row < 0] + traced
        self.replace_all("recover the arbors", traced)
        self.autosave.supersedes = folder
        self.record()

    def record(self) -> None:
        """Bring the autosave up to date. Call it after every step."""
        unsaved = len(self.arbors - self._saved - self._exported) or len(self._saved - self.arbors)
        record_arbors(self.autosave, replace(self._stored(), unsaved=unsaved))

    def _stored(self) -> StoredArbors:
        return replace(self.about, traced=tuple(one for one in self.traced if one.arbor))

    def _open(self, folder: Path) -> None:
        try:
            stored = read_arbors(folder)
        except InputError as error:
            self._warn(str(error))
            return
        if self.is_of(stored):
            self.traced, self._seen = stored.traced, arbors_mark(folder)
        else:
            self._warn(
                f"The arbors in {folder} were traced in other data, or at another voxel size, so "
                "they are not shown. Trace the cells again."
            )
