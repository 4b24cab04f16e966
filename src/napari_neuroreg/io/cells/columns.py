"""What the columns of a table of cells mean, by the names that each program gives them.

- Your own: `y`, `x` and `z`, or names such as `xpos`, `centroid_x`, `row` and `col`. They are
  pixels, from 0 at the centre of the first.
- Your own with a unit: `x_um`, `x (µm)`, `x [nm]`, or a row of units as in TrackMate. Each axis may
  have its own. A table in µm stays in µm whatever `--moving-spacing` says.
- napari's `axis-0`, `axis-1`, ... and scikit-image's `centroid-0`, ... are pixels, with x last.
- MATLAB's `Centroid_1`, `Centroid_2`, ... are pixels from 1, with x first.
- Fiji's `X`, `Y` or `XM`, `YM` are pixels or, on a calibrated image, in its unit. The table does
  not say which, so the image decides. Its `Slice` counts from 1. In a Results table with row
  numbers, areas count from the image's corner.
- QuPath's `Centroid X µm` or `Centroid X px` counts from the image's corner, and its `Z-slice` from
  0. Annotations that are listed among detections are left out.
- Imaris's `Position X`, in its `Unit`, counts from the corner that the `.ims` file beside it
  states, or else from the image's corner.
- CellProfiler's `Location_Center_X` or `AreaShape_Center_X` is in pixels. Objects without a
  centre are left out.
- Inscopix's `CentroidX` is in pixels. Cells whose `Status` is rejected are left out.
- Xenium's, MERSCOPE's and CosMx's tables are read in their maker's unit, with their maker's ids.

Besides `z`, a column such as `Slice`, `Z-pos`, `plane` or `depth` is the depth, and a warning says
how it was counted. Beside a single plane, slices are its frames and are ignored. For several
recorded planes or a series, `plane` or `section` numbers the parts, and an id need only differ
within one.

The first of these columns that exists names the cells: `id`; a name such as `cell_id`, `Object ID`
or `ObjectNumber`; `label`, `ROI`, `cell` or `name`; an index or an unnamed first column. A warning
names a second candidate that was not used. With none, the id is the row, from 0.

Of a table from CellProfiler, QuPath or Imaris that covers several images, time points or kinds of
object, the first is used, with a warning. `--moving-scene` or `--fixed-scene` chooses another.

A column of brightness, or else of size, says how likely each cell is to be seen in another image.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model import Array, InputError
from ..tables.tables import Table, missing_columns
from ..units import to_um
from .makers import maker_of, spelt_in

_PIXELS = re.compile(r"px|pix|pixels?|vox|voxels?")
_ONE = re.compile(r"1([.,]0+)?")
#: Words that may be joined to an axis's letter, as in xpos or CentroidX.
_JOINED = r"pos(?:ition)?|coord(?:inate)?s?|cent(?:er|re|roid)|loc(?:ation)?|plane|slice|index|[cm]"
#: What stands beside the axis's letter in a cell's position, the surest first.
_POSITIONS = (
    "",
    r"(.* )?location center",
    r"(.* )?areashape center",
    r"(cell |roi |soma |spot |point )?(centroid|pos|position|coord(inate)?s?|cent(er|re)|loc)",
    r".*(centroid|position|center|centre|location|coord).*|[cm]",
    r".*",
)
#: These measure something else along an axis.
_NO_POSITION = re.compile(
    r"box|bound|\b(min|max|sd|std|dev|err|error)\b|feret|size|scale|spacing|resolution|width|"
    r"length|offset|shift|start|veloc|displac|ellips|sigma|moment|fixed|moving|trajectory|^b$|"
    r"^(mean|median|stdev) .+ (location|areashape) center$"
)
#: Columns that count planes or give a depth, without the letter z.
_COUNTING = r"(z ?|i)?({})( ?(number|num|no|nr|index|idx|id))?"
_DEPTHS = re.compile(_COUNTING.format("slice|plane|section|depth|stack"))
#: Columns that are not taken as a depth, but may be one.
_MAYBE_DEPTH = re.compile(r"^(frame|layer|level)$|\b(z(?! ?scor)|slice|plane|depth)\b")
#: Columns that may name the cells, the surest first, and last those that only count the rows.
_IDS = (
    r"id",
    r"(cell|roi|object|neuron|unit|spot|soma|label|nucleus|mask|cellspecimen)s?"
    r"(id|number|num|no|nr|index|idx|name|label)|numberobjectnumber",
    r"labels?|rois?|cells?|neurons?|names?|objects?|ids|nb|no|number",
    r"|index|unnamed0",
)
#: Fiji's own names for some of its measurements, which tell its table where rows have no numbers.
_FIJI_COLUMNS = {"Area", "Mean", "StdDev", "IntDen", "RawIntDen", "Perim.", "Feret", "BX", "Slice"}
_QUPATH_COLUMNS = ("objectid", "objecttype", "parent", "roi", "classification", "zslice")
#: Brightness, the best measures first, and then size. A name is matched by its words.
_MEASURES = (
    r"\b(brightness|mean ?intensity|intensity mean)\b",
    r"\b(mean|median)\b",
    r"\b(intensity|fluorescence|signal|(raw ?)?int ?den)\b",
    r"\bvol(ume)?\b",
    r"\b(area|size|npix|(n|num|number of) (pixels|voxels))\b",
    r"\b(diameter|radius)\b",
)
#: Words that turn a measure into something else, such as its spread, or a position.
_NO_MEASURE = (
    r"\b(min|std|stdev|dev|sd|var|variance|background|bg|ratio|fraction|box|bbox|bounding|"
    r"edge|distance|eccentricity|solidity|extent|euler|compactness|orientation|form|location|"
    r"[xyz])\b"
)


@dataclass(frozen=True)
class Axis:
    """Where a table has one coordinate, and what its values mean."""

    column: int
    #: The size of its unit in µm; None for pixels.
    unit_um: float | None = None
    #: The value at the centre of the first pixel: 1 in MATLAB, and 0.5 from a pixel's corner.
    #: For a unit of length, this too is in pixels.
    first: float = 0.0


@dataclass(frozen=True)
class Layout:
    #: By letter: y and x, and z where there is a depth.
    axes: dict[str, Axis]
    #: The program that wrote the table, where that shows and matters.
    program: str = ""
    #: The positions may be in the image's calibration, though the table states no unit.
    unit_in_doubt: bool = False
    notes: tuple[str, ...] = ()


def words(name: str) -> tuple[str, str]:
    """Split a column's name into its words in lower case and its unit, if it ends in one."""
    found = re.findall(r"[^\W\d_]+|\d+", re.sub("â?[µμ\ufffd]", "u", name.lower()))
    if len(found) > 1 and (_PIXELS.fullmatch(found[-1]) or _length_um(found[-1])):
        return " ".join(found[: -2 if found[-2] == "in" else -1]), found[-1]
    return " ".join(found), ""


def position_fitness(header: Sequence[str]) -> float:
    """Score how well a row would do as a header: 2 or more if it names both x and y."""
    groups = _groups(header)
    ranked = _ranked(groups)
    return 3 - ranked[0][0] / len(_POSITIONS) if ranked else float(bool(groups))


def axis_of(name: str) -> str:
    """Return the letter of the axis that a column is named after, or an empty text."""
    return _parsed(words(name)[0])[0]


def layout_of(table: Table, part: int | None = None) -> Layout:
    """Find the positions. Raises `InputError` where no columns, or several alike, hold them.

    The column `part` numbers planes or sections, and is not taken as a depth.
    """
    groups, name = _groups(table.header), table.path.name
    ranked = _ranked(groups)
    if not ranked:
        raise missing_columns(table.path, ("y", "x"), table.header)
    rank, stem = ranked[0]
    if maker := maker_of(table.header, table.path):
        own = _parsed(words(spelt_in(table.header, maker.x) or "")[0])[1]
        rank, stem = (-1, own) if {"y", "x"} <= groups[own].keys() else (rank, stem)
    for columns in groups[stem].values():
        if len({words(table.header[column])[1] for column in columns}) < len(columns):
            raise InputError(
                f"{table.path} has {len(columns)} columns named {table.header[columns[0]]}. "
                "Rename one."
            )
    found = {axis: _plainest(table, columns) for axis, columns in groups[stem].items()}
    notes = []
    if rank == len(_POSITIONS) - 1 or sum(other == rank for other, _ in ranked) > 1:
        y, x = (table.header[found[axis]] for axis in "yx")
        notes.append(f"The columns {y!r} and {x!r} of {name} were taken as the cells' positions.")
    if "t" in found and len(set(table.text(extra := found.pop("t")))) > 1:
        notes.append(f"{name} has more than three axes; {table.header[extra]!r} was ignored.")
    if "z" not in found and (depth := _depth_column(table, part)) is not None:
        found["z"] = depth
    for column, title in enumerate(() if "z" in found else table.header):
        unused = column != part and _MAYBE_DEPTH.search(words(title)[0])
        if unused and len(set(table.text(column))) > 1:
            notes.append(
                f"The column {title!r} of {name} was ignored. If it is the depth, name it z."
            )
    axes = {axis: Axis(column, _unit_um(table, column)) for axis, column in found.items()}
    return _as_written(table, Layout(axes, notes=tuple(notes)), stem)


def ids_of(
    table: Table, taken: Sequence[int], part: int | None = None
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Find the columns that name the cells, if any, with a note on others that might have.

    An id need only differ from those of the cells that agree in the column `part`.
    """
    if maker := maker_of(table.header, table.path):
        return tuple(map(table.header.index, maker.id_columns(table.header))), ()
    keys = [words(name)[0].replace(" ", "") for name in table.header]
    candidates = [
        (rank, column)
        for rank, pattern in enumerate(_IDS)
        for column, key in enumerate(keys)
        if re.fullmatch(pattern, key) and column not in taken and (key or not column)
    ]
    parts = [""] * len(table) if part is None else table.text(part)

    def different(column: int) -> int:
        return len({pair for pair in zip(table.text(column), parts, strict=True) if pair[0]})

    # A column such as label or ROI may also hold a class, which many cells share.
    distinct = [
        (rank, column)
        for rank, column in candidates
        if rank == 0 or different(column) > len(table) / 2
    ]
    if not distinct:
        return (), tuple(
            f"The column {table.header[column]!r} of {table.path.name} has few different values, "
            "so the cells are numbered by row, from 0."
            for rank, column in candidates[:1]
            if rank < len(_IDS) - 1 and any(table.text(column))
        )
    chosen = distinct[0][1]
    if keys[chosen] == "label" and _from_fiji(table) and not table.rows[0][chosen].isdigit():
        # Fiji's Label starts with the image's name, and its first column numbers the cells.
        chosen = 0
    others = [
        table.header[column]
        for rank, column in distinct
        if rank < len(_IDS) - 1 and table.text(column) != table.text(chosen)
    ]
    used = repr(table.header[chosen]) if table.header[chosen] else "the first column"
    note = f"The ids in {table.path.name} are taken from {used}, and not from "
    return (chosen,), tuple(f"{note}{other!r}." for other in others[:1])


def part_column(table: Table, name: str) -> int | None:
    """Find the column that numbers each cell's part, whose `name` is "plane" or "section"."""
    spelt = [words(title)[0] for title in table.header] if name else []
    found = (c for c, title in enumerate(spelt) if re.fullmatch(_COUNTING.format(name), title))
    return next(found, None)


def prominence_column(table: Table) -> int | None:
    """Find a column of brightness, or else of size, whose values are not all alike."""
    # This parts a name such as Intensity_MeanIntensity_GFP at its capitals too.
    names = [" ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)) for name in table.header]
    for measure in _MEASURES:
        for column, name in enumerate(map(str.lower, names)):
            if re.search(measure, name) and not re.search(_NO_MEASURE, name):
                try:
                    values = table.numbers(column, blank=True)
                except InputError:
                    continue
                known = values[np.isfinite(values)]
                if len(known) and np.ptp(known):
                    return column
    return None


def as_prominence(values: Array) -> Array:
    """Return the (n,) values of that column, with the least of them in place of each blank."""
    return np.asarray(np.nan_to_num(values, nan=np.nanmin(values)))


def unit_note(name: str) -> str:
    """Word the warning for a table from Fiji whose unit no image has confirmed."""
    return (
        f"{name} was taken to be in pixels. Fiji measures a calibrated image in µm without "
        "saying so; if it did, name the columns X (µm) and Y (µm)."
    )


def column_named(table: Table, *names: str) -> int | None:
    """Find the first column with one of these names, given in lower case and without spaces."""
    keys = [words(name)[0].replace(" ", "") for name in table.header]
    return next((keys.index(name) for name in names if name in keys), None)


def _parsed(spelt: str) -> tuple[str, str]:
    """Split a name's words into the axis that they hold and the other words."""
    spelt = {"row": "y", "col": "x", "column": "x"}.get(spelt, spelt)
    spelt = re.sub(rf"\b([xyz])({_JOINED})\b", r"\1 \2", spelt)
    parts = re.sub(rf"\b({_JOINED})([xyz])\b", r"\1 \2", spelt).split()
    letters = [part for part in parts if part in ("x", "y", "z")]
    if len(letters) != 1:
        return "", spelt
    return letters[0], " ".join(part for part in parts if part != letters[0])


def _groups(header: Sequence[str]) -> dict[str, dict[str, list[int]]]:
    """Group the columns of each axis by what else their names say."""
    groups: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    numbered: dict[str, dict[int, int]] = defaultdict(dict)
    for column, name in enumerate(header):
        spelt = words(name)[0]
        axis, stem = _parsed(spelt)
        if found := re.fullmatch(r"(axis|(?:weighted ?)?centroid(?: weighted)?) (\d)", spelt):
            numbered[found[1]][int(found[2])] = column
        elif axis and not _NO_POSITION.search(stem):
            # A plate's wells have rows and columns too, so x and y go first.
            groups["coordinate" if spelt in ("row", "col", "column") else stem][axis].append(column)
    for stem, columns in numbered.items():
        ordered = [columns[number] for number in sorted(columns)]
        # MATLAB writes Centroid_1 for x; napari and scikit-image count from 0 and end in x.
        matlab = stem != "axis" and 0 not in columns and "-" not in header[ordered[0]]
        stem = "position" if stem == "axis" else stem
        for axis, column in zip("xyzt", ordered if matlab else ordered[::-1], strict=False):
            groups[stem + " 1" * matlab][axis].append(column)
    return groups


def _ranked(groups: dict[str, dict[str, list[int]]]) -> list[tuple[int, str]]:
    """Rank the groups that have both y and x by how likely they are the cells' centres."""
    ranked = [
        (
            next(n for n, p in enumerate(_POSITIONS) if re.fullmatch(p, stem.removesuffix(" 1"))),
            stem,
        )
        for stem, axes in groups.items()
        if "x" in axes and "y" in axes
    ]
    return sorted(ranked, key=lambda pair: pair[0])


def _plainest(table: Table, columns: list[int]) -> int:
    """Pick the column in pixels, where a coordinate is given in several units."""
    return min(columns, key=lambda column: bool(_length_um(words(table.header[column])[1])))


def _depth_column(table: Table, part: int | None) -> int | None:
    spelt = [words(name)[0] for name in table.header]
    depth = rf"|{_JOINED}|level|stack|depth|step|value|{_POSITIONS[2]}"
    columns = [
        c
        for c, (axis, stem) in enumerate(map(_parsed, spelt))
        if axis == "z" and re.fullmatch(depth, stem)
    ]
    columns += [column for column, name in enumerate(spelt) if _DEPTHS.fullmatch(name)]
    columns = [column for column in columns if column != part]
    # A section or a plane may also be a name, such as "left 3".
    return next((c for c in columns if spelt[c] == "z" or _is_numeric(table, c)), None)


def _is_numeric(table: Table, column: int) -> bool:
    return not len(table) or any(
        re.match(r"[-+\u2212]?[.,]?\d", cell) for cell in table.text(column)
    )


def _length_um(unit: str) -> float | None:
    # An M after an axis is Fiji's centre of mass.
    return None if unit == "m" else to_um(1, unit)


def _unit_um(table: Table, column: int) -> float | None:
    """Read a unit's size in µm from the column's name, or from Imaris's column of units."""
    unit = words(table.header[column])[1]
    if not unit and len(table) and (stated := column_named(table, "unit", "units")) is not None:
        return to_um(1, words(table.rows[0][stated])[0])
    return _length_um(unit)


def _from_fiji(table: Table) -> bool:
    """Fiji numbers its results from 1 in a column without a name; pandas numbers them from 0."""
    return bool(len(table)) and not table.header[0] and bool(_ONE.fullmatch(table.rows[0][0]))


def _as_written(table: Table, layout: Layout, stem: str) -> Layout:
    """Recognise the program that wrote the table, and set the origin that it counts from."""
    axes, name, notes = dict(layout.axes), table.path.name, list(layout.notes)
    program, first, along = "", 0.0, "yx"
    area = column_named(table, "area")
    if maker := maker_of(table.header, table.path):
        program, first = maker.name, 0.5 * maker.in_um
        for letter in axes if maker.in_um else ():
            if _parsed(words(table.header[axes[letter].column])[0])[1] == stem:
                axes[letter] = replace(axes[letter], unit_um=1.0)
    elif stem.endswith(" 1"):
        program, first, along = "MATLAB", 1.0, "zyx"
        notes.append(f"{name} was read as MATLAB writes centroids: x first, counted from 1.")
    elif stem == "centroid" and column_named(table, *_QUPATH_COLUMNS) is not None:
        if words(table.header[axes["x"].column])[1]:
            program, first = "QuPath", 0.5
    elif stem == "position" and column_named(table, "collection", "category") is not None:
        program, first, along = "Imaris", 0.5, "zyx"
        stated = column_named(table, "unit")
        unit = words(table.rows[0][stated])[0] if stated is not None and len(table) else ""
        if axes["x"].unit_um is None and not _PIXELS.fullmatch(unit):
            axes = {letter: replace(axis, unit_um=1.0) for letter, axis in axes.items()}
            notes.append(f"{name} states no unit that is known; µm was assumed, as in Imaris.")
    elif stem == "centroid" and "name" in table and "status" in table:
        program = "Inscopix"
    elif re.search("(location|shape) center$", stem):
        program = "CellProfiler"
    elif stem in ("", "m") and _from_fiji(table) and area is not None:
        # Areas count from a pixel's corner; points, which have none, from its centre.
        program, first = "Fiji", 0.5 * any(cell.strip("0.,") for cell in table.text(area))
    in_doubt = _may_be_calibrated(table, axes["x"], program)
    notes += [unit_note(name)] * in_doubt
    for axis in set(along) & set(axes):
        axes[axis] = replace(axes[axis], first=first)
    if "z" in axes and _parsed(words(depth := table.header[axes["z"].column])[0]) != ("z", stem):
        from_one = "slice" in depth.lower() and program != "QuPath"
        counted = from_one and (table.numbers(axes["z"].column) >= 1).all()
        if not re.search(r"\d$", depth):
            axes["z"] = replace(axes["z"], first=float(counted))
    return Layout(axes, program, in_doubt, tuple(notes))


def _may_be_calibrated(table: Table, x: Axis, program: str) -> bool:
    """Tell whether Fiji or its TrackMate measured the positions, and no unit is stated."""
    if x.unit_um or any(words(name)[1] for name in table.header if axis_of(name) == "x"):
        return False
    title = table.header[x.column]
    measured = _from_fiji(table) or not _FIJI_COLUMNS.isdisjoint(table.header)
    return program == "Fiji" or title in ("XM", "POSITION_X") or (title == "X" and measured)
