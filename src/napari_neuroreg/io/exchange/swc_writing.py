"""Writing an arbor as an SWC file."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...model import Arbor, InputError
from ..base.atomic import atomic_write
from .swc import COLUMNS, TITLE, VERSION, states_frame

#: The second line is how navis learns the units.
_HEADER = (
    f"{TITLE} {VERSION}. Positions and radii are in micrometres.",
    'Meta: {"units": "1 micrometer"}',
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def write_swc(path: str | Path, arbor: Arbor, comments: Iterable[str] = ()) -> None:
    """Write `arbor` in µm, atomically, with `comments` and then its own in the header."""
    if not len(arbor) or not (np.isfinite(arbor.points).all() and np.isfinite(arbor.radii).all()):
        raise InputError(f"Cannot write {path}: the arbor is empty, or has nodes with no position.")
    ids = np.arange(1, len(arbor) + 1) if arbor.ids is None else arbor.ids
    parents = np.append(ids, -1)[arbor.parents]
    sizes = np.column_stack([arbor.points[:, ::-1], arbor.radii]).round(4) + 0.0
    remarks = [line for text in (*comments, *arbor.comments) for line in text.splitlines()]
    # A remark must not be taken for a statement about this file's coordinates.
    remarks = [f"({line})" if states_frame(line.strip("# \t")) else line for line in remarks]
    with (
        atomic_write(path) as temporary,
        # In ASCII, since other readers decode with their system's code page.
        temporary.open("w", encoding="ascii", errors="backslashreplace", newline="\n") as handle,
    ):
        for line in (*_HEADER, *remarks, " ".join(COLUMNS)):
            handle.write(f"# {_CONTROL.sub(' ', line)}\n")
        nodes = zip(*(c.tolist() for c in (ids, arbor.kinds, sizes, parents)), strict=True)
        for name, kind, (x, y, z, radius), parent in nodes:
            handle.write(f"{name} {kind} {x:.4f} {y:.4f} {z:.4f} {radius:.4f} {parent}\n")
