"""The tables of Xenium, MERSCOPE and CosMx, and the files that lie beside them.

Give the maker's folder or its table of cells. A table is told by its columns. The files beside it
are found by their usual names, after the same prefix as the table's, such as `GSM123_`.

- **Xenium:** `cells.csv.gz` or `cells.parquet`. `x_centroid` and `y_centroid` are µm from the
  corner of the morphology image, and the id is `cell_id`. The genes are in
  `cell_feature_matrix.h5`, the outlines in `cell_boundaries`, and the image in `morphology_focus`.
- **MERSCOPE:** `cell_metadata.csv`. `center_x` and `center_y` are µm, and the id is `EntityID`. The
  genes are in `cell_by_gene.csv`, the outlines in `cell_boundaries.parquet`, and the mosaics in
  `images`, with `micron_to_mosaic_pixel_transform.csv`.
- **CosMx:** `metadata_file.csv`. `CenterX_global_px` and `CenterY_global_px` are pixels of the
  whole slide. Their size follows from `Area.um2` and `Area`; otherwise 0.12028 µm is assumed, with
  a warning. The id is `cell`, or else `fov` and `cell_ID` joined as in `3_17`. The genes are in
  `exprMat_file.csv` and the outlines in `polygons.csv`. Its images, one for each tile, are not
  read.

Only the positions are read for matching. The outlines are then read for the cells around the
field, and the genes and the image for the partners when a table is exported. Negative controls and
blank codewords are left out of the genes.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...model import Grid
from ..failures import reading

#: The pixel size of the CosMx instruments that are sold. Prototypes had 0.168 or 0.18 µm.
COSMX_PIXEL_UM = 0.12028
MOSAIC_TRANSFORM = "micron_to_mosaic_pixel_transform.csv"


@dataclass(frozen=True)
class Maker:
    """How one instrument names the columns of its table of cells, and its files."""

    name: str
    y: str
    x: str
    #: Whether `y` and `x` are in µm, and not in pixels.
    in_um: bool
    #: A table is this maker's if it has `y`, `x` and all the columns of one of these groups.
    marks: tuple[tuple[str, ...], ...]
    #: The table's name, without a prefix and an ending.
    table: str
    #: The names of the cell-by-gene matrix and of the outlines; the first that exists is read.
    matrix: tuple[str, ...]
    outlines: tuple[str, ...]
    #: The names of its image or its folder of images.
    images: tuple[str, ...] = ()

    def files(self, table: Path) -> tuple[Path, ...]:
        """List the maker's files and folders that lie beside a table."""
        return tuple(self.beside(table, (*self.matrix, *self.outlines, *self.images)))

    def key(self, cell_id: str) -> tuple[str, ...]:
        """Return the values of `key_columns` for a cell."""
        return tuple(cell_id.split("_")[-2:]) if self is COSMX else (cell_id,)

    def beside(self, table: Path, names: Sequence[str]) -> list[Path]:
        """List those of the named files that lie beside a table and have its prefix."""
        prefix, found, _ = table.name.rpartition(self.table)
        # CosMx joins the prefix to the name of its polygons with a hyphen.
        prefixes = dict.fromkeys((prefix, re.sub("_$", "-", prefix))) if found else ()
        paths = (table.parent / f"{start}{name}" for name in names for start in prefixes)
        return [path for path in paths if path.exists()]

    def key_columns(self, header: Sequence[str]) -> list[str]:
        """Name the columns by which the rows of this maker's files are joined."""
        if self is COSMX:
            return [spelt_in(header, name) or name for name in ("fov", "cell_ID")]
        # Early MERSCOPE tables have their ids in a first column without a name.
        return [spelt_in(header, "cell_id") or spelt_in(header, "EntityID") or header[0]]

    def id_columns(self, header: Sequence[str]) -> list[str]:
        """Name the columns whose values, joined by underscores, are a cell's id."""
        joined = spelt_in(header, "cell") if self is COSMX else None
        return [joined] if joined else self.key_columns(header)


_XENIUM_MEASURES = ("transcript_counts", "total_counts", "cell_area", "nucleus_area")
XENIUM = Maker(
    "Xenium",
    "y_centroid",
    "x_centroid",
    in_um=True,
    marks=tuple(("cell_id", measure) for measure in _XENIUM_MEASURES),
    table="cells",
    matrix=("cell_feature_matrix.h5",),
    outlines=("cell_boundaries.parquet", "cell_boundaries.csv.gz"),
    images=("morphology_focus.ome.tif", "morphology_focus", "morphology_mip.ome.tif"),
)
MERSCOPE = Maker(
    "MERSCOPE",
    "center_y",
    "center_x",
    in_um=True,
    marks=(("EntityID",), ("fov", "volume", "min_x")),
    table="cell_metadata",
    matrix=("cell_by_gene.csv", "cell_by_gene.csv.gz"),
    outlines=(
        "cell_boundaries.parquet",
        "cellpose_micron_space.parquet",
        "watershed_micron_space.parquet",
    ),
    images=(f"images/{MOSAIC_TRANSFORM}",),
)
COSMX = Maker(
    "CosMx",
    "CenterY_global_px",
    "CenterX_global_px",
    in_um=False,
    marks=(("fov", "cell_ID"),),
    table="metadata_file",
    matrix=("exprMat_file.csv", "exprMat_file.csv.gz"),
    outlines=("polygons.csv", "polygons.csv.gz"),
)
MAKERS = (XENIUM, MERSCOPE, COSMX)


def spelt_in(header: Sequence[str], name: str) -> str | None:
    """Find a maker's column, also where its capitals and underscores were changed."""
    alike = (own for own in header if _letters(own) == _letters(name))
    return name if name in header else next(alike, None)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def maker_of(header: Sequence[str], path: Path) -> Maker | None:
    """Tell whose table has these columns, if anyone's."""
    names = set(map(_letters, header))
    # Xenium's names for a position are common ones, so something else has to confirm them.
    if path.name.endswith(("cells.csv.gz", "cells.parquet")):
        names.add(_letters(_XENIUM_MEASURES[0]))
    for maker in MAKERS:
        if any(
            names.issuperset(map(_letters, (maker.y, maker.x, *marks))) for marks in maker.marks
        ):
            return maker
    return None


def has_makers_files(table: Path | None) -> bool:
    """Tell, without opening anything, whether some maker's files lie beside a cell file."""
    return table is not None and any(maker.files(table) for maker in MAKERS)


def tables_in(path: Path) -> list[Path]:
    """List the tables of cells in a maker's folder, or in that of an `experiment.xenium`.

    A table that is there in several forms is listed once, in a form that needs no extra.
    """
    folder = path.parent if path.suffix == ".xenium" and path.is_file() else path
    tables: dict[str, Path] = {}
    for maker in MAKERS if folder.is_dir() else ():
        for ending in (".csv.gz", ".csv", ".parquet"):
            for file in sorted(folder.glob(f"*{maker.table}{ending}")):
                # Any folder may hold a cells.csv, as each result does.
                common = maker is XENIUM and ending == ".csv"
                if not file.name.startswith(".") and (
                    not common or maker.beside(file, ("experiment.xenium", *maker.matrix))
                ):
                    tables.setdefault(file.name.removesuffix(ending), file)
    return list(tables.values())


def mosaic_grid(transform: Path, shape: Sequence[int]) -> Grid:
    """Return the pixels of a MERSCOPE mosaic in the µm of its table, from its file of that map."""
    with reading(transform):
        matrix = np.array(re.split(r"[\s,]+", transform.read_text("utf-8-sig").strip()), float)
        (per_x, _, shift_x), (_, per_y, shift_y), _ = matrix.reshape(3, 3).tolist()
        origin = (0.5 - shift_y) / per_y, (0.5 - shift_x) / per_x
        return Grid(tuple(shape), (1 / per_y, 1 / per_x), origin)
