"""What has been traced in one volume, and its autosave."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy

from ...tracing.arbor import Arbor
from ...tracing.autosave import UnsavedArbor, UnsavedArbors, record_arbors
from ...tracing.matched import Start, Traced, file_names
from ...workflows.review.autosave import Autosave

#: A cell that was found again this close to where it was keeps its arbor.
_SAME_START_UM = 1.5


class TracedWork:
    """It is kept while another volume is looked at."""

    def __init__(self, volume_key: str, on_error: Callable[[str], None]) -> None:
        self.volume_key = volume_key
        #: The volume's name, and the result folder that opens it again.
        self.title = ""
        self.source: Path | None = None
        #: The starts that were clicked.
        self.points: list[Start] = []
        self.traced: list[Traced] = []
        self.autosave = Autosave(on_error)
        self._saved: set[Arbor] = set()

    def add(self, traced: Traced) -> None:
        """Take an arbor in place of any earlier one from the same start."""
        if (row := rows_at([traced.start], self.traced)[0]) >= 0:
            del self.traced[row]
        self.traced.append(traced)
        self._record()

    def mark_saved(self, arbors: Iterable[Arbor]) -> None:
        self._saved.update(arbors)
        self._record()

    def restore(self, unsaved: UnsavedArbors, folder: Path) -> None:
        """Take back the arbors of an autosave `folder`, but for those traced again since."""
        names = file_names([old.name for old in unsaved.traced])
        for old, file_name in zip(unsaved.traced, names, strict=True):
            start = Start(old.name, file_name, old.start, "" if old.is_cell else None)
            if rows_at([start], self.traced)[0] < 0:
                self.traced.append(Traced(start, old.arbor, old.notes))
                self.points += [start] * (not old.is_cell)
        self.autosave.supersedes = folder
        self._record()

    def _record(self) -> None:
        unsaved = tuple(
            UnsavedArbor(t.start.id, t.start.point, t.start.fixed_id is not None, t.notes, t.arbor)
            for t in self.traced
            if t.arbor is not None and t.arbor not in self._saved
        )
        record_arbors(
            self.autosave, UnsavedArbors(self.title, self.volume_key, self.source, unsaved)
        )


def rows_at(starts: Sequence[Start], traced: Sequence[Traced]) -> list[int]:
    """For each start, the row of what was traced from there, or -1."""
    if not (starts and traced):
        return [-1] * len(starts)
    tree = scipy.spatial.KDTree([old.start.point for old in traced])
    distance, rows = tree.query([start.point for start in starts])
    return list(np.where(distance <= _SAME_START_UM, rows, -1).tolist())
