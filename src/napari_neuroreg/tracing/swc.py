"""SWC tracings: a line for each node, with its id, type, x, y, z, radius and parent's id.

The encodings, separators and decimal marks are those of tables, and a title or column names may
come first. Nodes may be in any order and numbering, and form several trees. A root's parent is -1,
0 or itself. navis's units and Horta's `OFFSET` are honoured. A repeated id, a missing parent or a
cycle is refused with its line.

Written files are in µm and in ASCII, carry a format version, and keep the ids, types and comments
that were read. In a traced arbor, the root is the centre of the soma if the start is in one, and
else the start. The soma is one node of type 1. All other nodes have type 0, since the tracer does
not tell axons from dendrites. The header lists the nodes of the doubtful junctions.

A matched cell's file is named by its in-vivo id. Where a file system would refuse or confuse that
name, it is the id's words and a digest, and `arbors.csv` says which is which.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..io.protection.gate import starts_with
from ..io.protection.named import named_output
from ..io.tables.decimals import decimal_mark, parse_number
from ..io.tables.tables import decode_text
from ..io.units import to_um
from ..io.writing.atomic import atomic_write
from ..model import Array, InputError
from .arbor import Arbor

SUFFIXES = (".swc", ".eswc")
VERSION = 1
COLUMNS = ("id", "type", "x", "y", "z", "radius", "parent")
_ID, _TYPE, _X, _Y, _Z, _RADIUS, _PARENT = range(len(COLUMNS))
TITLE = "napari-neuroreg SWC, version"
DOUBTFUL = "Doubtful junctions at nodes:"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
#: navis states one size, as in "8 nanometer", or one for each of x, y, z in brackets.
_UNITS = re.compile(r"""meta:.*["']units["']:\s*(?:"([^"]*)"|'([^']*)'|(\[[^\]]*\]))""", re.I)
_NO_UNITS = ("", "none", "dimensionless", "pixel", "pixels", "voxel", "voxels")
#: Janelia's Horta saves positions relative to this x, y, z.
_OFFSET = re.compile(rf"OFFSET\s+({_NUMBER})\s+({_NUMBER})\s+({_NUMBER})")
_STARTS_AS_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d")
#: Floats hold every whole number up to here.
_LARGEST_ID = 2**53
_SAVE_AGAIN = "Export the tracing as SWC again."
#: The second line is how navis learns the units.
_HEADER = (
    f"{TITLE} {VERSION}. Positions and radii are in micrometres.",
    'Meta: {"units": "1 micrometer"}',
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def is_swc(path: str | Path) -> bool:
    return Path(path).suffix.lower() in SUFFIXES


def read_swc(path: str | Path) -> Arbor:
    """The trees in a file, taken to be in µm unless its header states other units.

    Nodes keep their order unless a child stands before its parent. Columns after the seventh
    are left out, and a missing or negative radius becomes 0.

    Parameters
    ----------
    path : str or Path
        An SWC file. navis's header may state one size for its unit, or one for each axis.

    Raises
    ------
    InputError
        If the file is missing or damaged, or its nodes form no trees.
    """
    path = Path(path)
    comments, lines, rows = _split(path)
    values = _numbers(path, lines, rows)
    ids = values[:, _ID].astype(np.int64)
    parents = _parent_rows(path, lines, ids, values[:, _PARENT].astype(np.int64))
    order = _parents_first(path, lines, ids, parents)
    new_row = np.append(np.argsort(order), -1)
    factor, offset, comments = _frame(path, comments)
    listed = [comment for comment in comments if comment.startswith(DOUBTFUL)]
    doubtful = [int(name) for comment in listed for name in re.findall(r"\b\d{1,15}\b", comment)]
    return Arbor(
        (values[order][:, [_Z, _Y, _X]] + offset) * factor,
        np.fmax(values[order, _RADIUS], 0) * np.sqrt(factor[1:].prod()),
        new_row[parents[order]],
        values[order, _TYPE],
        ids[order],
        tuple(comment for comment in comments if comment not in listed),
        tuple(np.flatnonzero(np.isin(ids[order], doubtful)).tolist()),
    )


def _split(path: Path) -> tuple[list[str], list[int], list[list[str]]]:
    """The comments, and the line number and first seven cells of each node."""
    text, _ = decode_text(path, "an SWC file", _SAVE_AGAIN)
    comments: list[str] = []
    lines: list[int] = []
    rows: list[list[str]] = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        content, _, comment = line.partition("#")
        cells = _cells(content)
        if not cells:
            comments += filter(None, [comment.lstrip("#").strip().rstrip(",;")])
        elif not rows and not _is_node(cells):
            _check_column_names(path, number, cells)
        elif len(cells) < len(COLUMNS):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not the seven values of a node "
                f"({', '.join(COLUMNS)}). If the file is cut off, copy or export it again."
            )
        else:
            lines.append(number)
            rows.append(cells[: len(COLUMNS)])
    if not rows:
        raise InputError(f"{path} holds no nodes (lines of {', '.join(COLUMNS)}). {_SAVE_AGAIN}")
    return comments, lines, rows


def _cells(content: str) -> list[str]:
    """A line's values. Commas separate them only if nothing else does."""
    content = content.strip().rstrip(",;| \t")
    separator = next((mark for mark in ";|" if mark in content), None)
    if separator is None:
        if content.count("\t") >= len(COLUMNS) - 1 and "\t\t" not in content:
            separator = "\t"
        elif "," in content and (len(content.split()) < len(COLUMNS) or ", " in content):
            separator = ","
    if separator == "," and '"' in content:
        return [cell.strip(' "') for cell in re.findall(r' *("[^"]*"|[^,]*)[^,]*,', f"{content},")]
    return [cell.strip(' \t"') for cell in content.split(separator)]


def _is_node(cells: list[str]) -> bool:
    """Tells the first node, even a faulty one, from a title or the columns' names."""
    numbers = sum(bool(_STARTS_AS_NUMBER.match(cell)) for cell in cells[: len(COLUMNS)])
    return numbers > len(COLUMNS) // 2


def _check_column_names(path: Path, line: int, cells: list[str]) -> None:
    names = [cell.lower() for cell in cells]
    if {"x", "y", "z"} <= set(names) and names[_X : _Z + 1] != ["x", "y", "z"]:
        raise InputError(
            f"{path}, line {line}: the columns are {', '.join(cells)[:80]}, but those of an SWC "
            f"file are {', '.join(COLUMNS)}. Put them in that order."
        )


def _numbers(path: Path, lines: list[int], rows: list[list[str]]) -> Array:
    """(n, 7). Only a radius can be NaN."""
    try:
        values = np.array(rows, float)
    except ValueError:
        values = np.empty((len(rows), len(COLUMNS)))
        mark = decimal_mark(rows, " ")
        for (row, column), _ in np.ndenumerate(values):
            try:
                values[row, column] = parse_number(rows[row][column], mark)
            except ValueError as error:
                raise _bad_value(path, lines[row], column, rows[row], str(error)) from None
    values[~np.isfinite(values)] = math.nan
    whole = np.isin(range(len(COLUMNS)), (_ID, _TYPE, _PARENT))
    faults = {
        "is no finite number": np.isnan(values) & (np.arange(len(COLUMNS)) != _RADIUS),
        "is no whole number": whole & (values != np.rint(values)),
        "is too large": np.abs(values) >= _LARGEST_ID,
    }
    for problem, where in faults.items():
        for row, column in np.argwhere(where)[:1]:
            raise _bad_value(path, lines[row], column, rows[row], f"{problem}. Correct it")
    return values


def _bad_value(path: Path, line: int, column: int, cells: list[str], problem: str) -> InputError:
    name, cell = COLUMNS[column], cells[column][:40]
    return InputError(f"{path}, line {line}: {name} is {cell!r}, which {problem}.")


def _parent_rows(path: Path, lines: list[int], ids: Array, parent_ids: Array) -> Array:
    row_of: dict[int, int] = {}
    for row, name in enumerate(ids.tolist()):
        if name < 0:
            raise InputError(f"{path}, line {lines[row]}: id {name} is negative. Renumber it.")
        if row_of.setdefault(name, row) != row:
            raise InputError(
                f"{path}, line {lines[row]}: id {name} is already used on line "
                f"{lines[row_of[name]]}. Give each node its own id, or each tracing its own file."
            )
    parents = np.array([row_of.get(name, -1) for name in parent_ids.tolist()])
    # Some programs give a root the parent 0, and some make it its own parent.
    for row in np.flatnonzero((parents < 0) & (parent_ids > 0))[:1]:
        raise InputError(
            f"{path}, line {lines[row]}: the parent of node {ids[row]} is {parent_ids[row]}, "
            "which is not in the file. Add that node, or make the parent -1 to start a new tree."
        )
    return np.where(parent_ids == ids, -1, parents)


def _parents_first(path: Path, lines: list[int], ids: Array, parents: Array) -> Array:
    """An order of the rows in which every parent comes before its children."""
    rows = np.arange(len(parents))
    if np.all(parents < rows):
        return rows
    ancestors, depths = np.where(parents < 0, rows, parents), (parents >= 0).astype(int)
    for _ in range(len(rows).bit_length()):
        ancestors, depths = ancestors[ancestors], depths + depths[ancestors]
    for row in ancestors[parents[ancestors] >= 0][:1]:
        raise InputError(
            f"{path}, line {lines[row]}: node {ids[row]} is its own ancestor, so the nodes form "
            "a cycle and not a tree. Make the parent of one node in that loop -1."
        )
    return np.argsort(depths, kind="stable")


def states_frame(comment: str) -> bool:
    return bool(_UNITS.match(comment) or _OFFSET.match(comment) or comment.startswith(TITLE))


def _frame(path: Path, comments: list[str]) -> tuple[Array, Array, list[str]]:
    """The µm per unit and the offset along z, y, x that comments state, and the other comments."""
    factor, offset = np.ones(3), np.zeros(3)
    for comment in comments:
        if units := _UNITS.match(comment):
            factor = _um_per_unit(path, "".join(units.groups("")))
        elif shift := _OFFSET.match(comment):
            offset = np.array(shift.groups()[::-1], float)
        elif (saved := re.match(rf"{TITLE} (\d{{1,9}})", comment)) and int(saved[1]) > VERSION:
            raise InputError(f"{path} is from a newer napari-neuroreg. Update it to open the file.")
    others = [c for c in comments if not states_frame(c) and c != " ".join(COLUMNS)]
    return factor, offset, others


def _um_per_unit(path: Path, stated: str) -> Array:
    plain = re.sub(r"\\u00b5|\\u03bc", "u", stated, flags=re.IGNORECASE)
    sizes = re.findall(_NUMBER, plain) or ["1"]
    units = re.findall(r"[^\W\d]+", re.sub(_NUMBER, " ", plain)) or [""]
    if units[0].lower() in _NO_UNITS:
        return np.ones(3)
    if len(sizes) in (1, 3) and len(units) in (1, 3):
        found = list(map(to_um, np.resize(sizes, 3), np.resize(units, 3)))
        if all(found):
            return np.array(found[::-1])
    raise InputError(
        f"{path} states its units as {stated[:60]!r}, which is no length. Correct that line, or "
        "delete it if the tracing is in µm."
    )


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
        remarks = [line for line in remarks if not line.startswith(DOUBTFUL)]
    if arbor.doubtful:
        remarks.append(" ".join([DOUBTFUL, *map(str, ids[list(arbor.doubtful)])]))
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
