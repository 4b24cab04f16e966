"""Writing an arbor as an SWC file.

Files are in µm and in ASCII, carry a format version, and keep the ids, types and comments that were
read. In a traced arbor, the root is the centre of the soma if the start is in one, and else the
start. The soma is one node of type 1. All other nodes have type 0, since the tracer does not tell
axons from dendrites. The header lists the nodes of the doubtful junctions.

A matched cell's file is named by its in-vivo id. Where a file system would refuse or confuse that
name, it is the id's words and a digest, and `arbors.csv` says which is which.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..io.protection.gate import starts_with
from ..io.protection.named import named_output
from ..io.writing.atomic import atomic_write
from ..model import InputError
from .arbor import Arbor
from .swc import COLUMNS, TITLE, VERSION, is_swc, read_swc, states_frame

#: The second line is how navis learns the units.
_HEADER = (
    f"{TITLE} {VERSION}. Positions and radii are in micrometres.",
    'Meta: {"units": "1 micrometer"}',
)
_DOUBTFUL = "Doubtful junctions at nodes:"
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def write_swc(
    path: str | Path, arbor: Arbor, comments: Iterable[str] = (), *, overwrite: bool = False
) -> None:
    """Write an arbor as an SWC file, whole or not at all.

    Parameters
    ----------
    path : path
        The file to write. It may exist if it already holds the same tracing.
    arbor : Arbor
        In µm, as the file then is.
    comments : iterable of str
        Lines for the header, before the arbor's own.
    overwrite : bool
        Replace another tracing at `path`. Any other kind of file is kept regardless.

    Raises
    ------
    InputError
        If the arbor is empty, `path` holds something else, or the disk refuses.
    """
    if _holds_other_data(Path(path)):
        raise InputError(f"{path} is no tracing, and would be replaced. Write to another name.")
    comments = [comments] if isinstance(comments, str) else comments
    if not len(arbor) or not (np.isfinite(arbor.points).all() and np.isfinite(arbor.radii).all()):
        raise InputError(f"Cannot write {path}: the arbor is empty, or has nodes with no position.")
    ids = np.arange(1, len(arbor) + 1) if arbor.ids is None else arbor.ids
    parents = np.append(ids, -1)[arbor.parents]
    sizes = np.column_stack([arbor.points[:, ::-1], arbor.radii]).round(4) + 0.0
    remarks = [line for text in (*comments, *arbor.comments) for line in text.splitlines()]
    if arbor.doubtful or arbor.ids is None:
        # An earlier file's list is out of date once the nodes have other numbers.
        remarks = [line for line in remarks if not line.startswith(_DOUBTFUL)]
    if arbor.doubtful:
        remarks.append(" ".join([_DOUBTFUL, *map(str, ids[list(arbor.doubtful)])]))
    # A remark must not be taken for a statement about this file's coordinates.
    remarks = [f"({line})" if states_frame(line.strip("# \t")) else line for line in remarks]
    with (
        named_output(Path(path), overwrite) as staged,
        atomic_write(staged) as temporary,
        # In ASCII, since other readers decode with their system's code page.
        temporary.open("w", encoding="ascii", errors="backslashreplace", newline="\n") as handle,
    ):
        for line in (*_HEADER, *remarks, " ".join(COLUMNS)):
            handle.write(f"# {_CONTROL.sub(' ', line)}\n")
        nodes = zip(*(c.tolist() for c in (ids, arbor.kinds, sizes, parents)), strict=True)
        for name, kind, (x, y, z, radius), parent in nodes:
            handle.write(f"{name} {kind} {x:.4f} {y:.4f} {z:.4f} {radius:.4f} {parent}\n")


def is_our_swc(path: Path) -> bool:
    """Whether NeuroReg wrote the tracing, which may have been edited since."""
    return starts_with(path, TITLE)


def _holds_other_data(path: Path) -> bool:
    """Whether a file, such as an image or a table, lies at `path` or at the end of its links."""
    with suppress(OSError):
        status = path.stat()
        named_so = is_swc(path.resolve()) and status.st_nlink == 1
        if path.is_file() and status.st_size and not (named_so or is_our_swc(path)):
            with suppress(InputError):
                return not len(read_swc(path))
            return True
    return False
