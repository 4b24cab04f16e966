"""Bringing autosaved arbors back to the volume that they were traced in."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari.layers import Vectors

from ...model.markers import REGISTRATION_FILE
from ...tracing.unsaved import UnsavedArbors, read_arbors
from ..canvas.arbor_layers import arbor_layer
from .tracings import Tracings


def recover_arbors(tracings: Tracings, folder: Path, open_result: Callable[[Path], Any]) -> None:
    """Open their result again too. Without it or their volume, they become a layer."""
    done = partial(_restore, tracings, folder, open_result)
    tracings.state.task.run(lambda _: read_arbors(folder), done)


def _restore(
    tracings: Tracings, folder: Path, open_result: Callable[[Path], Any], unsaved: UnsavedArbors
) -> None:
    work, source = tracings.work_in(unsaved.volume_key), unsaved.source
    work.title, work.source = unsaved.title, source
    work.restore(unsaved, folder)
    tracings.state.set_aside.emit()
    tracings.refresh()
    if tracings.work is work:
        return
    if source is not None and (source / REGISTRATION_FILE).is_file():
        open_result(source)
        return
    arbors = {traced.name: traced.arbor for traced in unsaved.traced}
    rows, properties, _ = arbor_layer(f"arbors in {unsaved.title}", arbors)
    tracings.stage.add_own(Vectors(rows, **properties))
