"""Slides in the layouts of Xenium, MERSCOPE, CosMx and AnnData, and a field cut from one."""

import json
import struct
from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np
import pandas as pd
import tifffile
from scipy import sparse
from scipy.spatial import KDTree

GENES = ["Gad1", "=1+1", "007", "<b>", "a/b"]
#: Each cell is outlined by this box around its centre, as (y, x) in µm.
BOX_UM = np.array([(-3.0, -4.0), (-3.0, 4.0), (3.0, 4.0), (3.0, -4.0)])
PIXEL_UM, BACKGROUND = 0.5, 7


def scattered(rng, size_um, per_mm2=3000):
    """(n, 2) positions in a square, no two of which are within 9 µm."""
    points = rng.uniform(10, size_um - 10, (round(1.4 * per_mm2 * size_um**2 / 1e6), 2))
    return np.delete(points, KDTree(points).query_pairs(9, output_type="ndarray")[:, 1], axis=0)


def cut_field(rng, points, centre, size_um, kept=0.6, jitter_um=1.0):
    """Return the rows of a square of points at a random angle, and their µm in that square."""
    angle = rng.uniform(0, 2 * np.pi)
    local = (points - centre) @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    inside = (np.abs(local) < size_um / 2).all(axis=1)
    rows = np.flatnonzero(inside & (rng.random(len(points)) < kept))
    return rows, rng.normal(local[rows] + size_um / 2, jitter_um).clip(0)


@dataclass(frozen=True)
class Slide:
    """Each writer returns the table's path and the maker's ids, in the order of `centres`."""

    centres: np.ndarray

    @cached_property
    def counts(self):
        """(n, genes). The first gene is the cell's row plus 1, which tells every cell apart."""
        rows = np.arange(len(self.centres))
        return np.column_stack([rows + 1, *(rows % n for n in range(2, len(GENES) + 1))])

    @cached_property
    def brightness(self):
        return 100 + self.counts[:, 0]

    def picture(self, corner_um):
        shape = np.ceil((self.centres.max(axis=0) + 20 - corner_um) / PIXEL_UM).astype(int)
        pixels = np.full(shape, BACKGROUND, np.uint16)
        for centre, value in zip(self.centres, self.brightness, strict=True):
            low, high = np.rint((centre + BOX_UM[[0, 2]] - corner_um) / PIXEL_UM).astype(int)
            pixels[low[0] - 1 : high[0] + 1, low[1] - 1 : high[1] + 1] = value
        return pixels + np.random.default_rng(0).integers(3, size=shape, dtype=np.uint16) - 1

    def xenium(self, folder, ending=".csv.gz", prefix=""):
        ids = [f"{row:08x}-1" for row in range(len(self.centres))]
        y, x = self.centres.T
        table = pd.DataFrame({"cell_id": ids, "x_centroid": x, "y_centroid": y, "cell_area": 48.0})
        corners = (self.centres[:, None] + BOX_UM).reshape(-1, 2)
        outlines = pd.DataFrame(
            {"cell_id": np.repeat(ids, 4), "vertex_x": corners[:, 1], "vertex_y": corners[:, 0]}
        )
        for name, frame in (("cells", table), ("cell_boundaries", outlines)):
            write = frame.to_parquet if ending == ".parquet" else frame.to_csv
            write(folder / f"{prefix}{name}{ending}", index=False)
        counts = sparse.csr_array(np.column_stack([self.counts, 9 + 0 * y])[::-1].astype("i4"))
        write_xenium_matrix(
            folder / f"{prefix}cell_feature_matrix.h5", counts, ids[::-1], GENES, ["NegControl_1"]
        )
        (folder / f"{prefix}experiment.xenium").write_text(json.dumps({"pixel_size": PIXEL_UM}))
        (folder / f"{prefix}morphology_focus").mkdir()
        sizes = {f"PhysicalSize{axis}": PIXEL_UM for axis in "XY"}
        tifffile.imwrite(
            folder / f"{prefix}morphology_focus" / "morphology_focus_0000.ome.tif",
            self.picture(0.0),
            metadata={"axes": "YX", "Channel": {"Name": ["DAPI"]}, **sizes},
        )
        return folder / f"{prefix}cells{ending}", ids

    def merscope(self, folder):
        ids = 3311824400001100001 + np.arange(len(self.centres))
        y, x = self.centres.T
        table = pd.DataFrame({"EntityID": ids, "fov": None, "center_x": x, "center_y": y})
        table.to_csv(folder / "cell_metadata.csv", index=False)
        genes = pd.DataFrame(self.counts, pd.Index(ids, name="cell"), GENES)
        genes.assign(**{"Blank-1": 9})[::-1].to_csv(folder / "cell_by_gene.csv")
        shapes = [
            struct.pack("<BIIBIII", 1, 6, 1, 1, 3, 1, 4) + (at + size * BOX_UM)[:, ::-1].tobytes()
            for at in self.centres
            for size in (0.5, 1.0)
        ]
        outlines = pd.DataFrame({"EntityID": np.repeat(ids, 2), "Geometry": shapes})
        outlines.to_parquet(folder / "cell_boundaries.parquet")
        (folder / "images").mkdir()
        corner_um = np.array([-30.0, -50.0])
        shift_y, shift_x = -corner_um / PIXEL_UM
        matrix = [[1 / PIXEL_UM, 0, shift_x], [0, 1 / PIXEL_UM, shift_y], [0, 0, 1]]
        np.savetxt(folder / "images" / "micron_to_mosaic_pixel_transform.csv", matrix)
        tifffile.imwrite(folder / "images" / "mosaic_DAPI_z3.tif", self.picture(corner_um))
        return folder / "cell_metadata.csv", list(map(str, ids))

    def cosmx(self, folder, pixel_um=0.168):
        fov = 1 + (self.centres[:, 1] > np.median(self.centres[:, 1]))
        number = pd.Series(fov).groupby(fov).cumcount().to_numpy() + 1
        keys = {"fov": fov, "cell_ID": number}
        y, x = self.centres.T / pixel_um
        table = pd.DataFrame(keys).assign(
            Area=1700, CenterX_local_px=x % 900, CenterY_local_px=y % 900
        )
        table = table.assign(CenterX_global_px=x, CenterY_global_px=y)
        table["Area.um2"] = 1700 * pixel_um**2
        table.to_csv(folder / "S1_metadata_file.csv", index=False)
        genes = pd.concat([pd.DataFrame(keys), pd.DataFrame(self.counts, columns=GENES)], axis=1)
        genes.assign(NegPrb3=9)[::-1].to_csv(folder / "S1_exprMat_file.csv.gz", index=False)
        y, x = (self.centres[:, None] + BOX_UM).reshape(-1, 2).T / pixel_um
        outlines = pd.DataFrame({"fov": fov.repeat(4), "cellID": number.repeat(4)})
        outlines.assign(x_global_px=x, y_global_px=y).to_csv(
            folder / "S1-polygons.csv", index=False
        )
        return folder / "S1_metadata_file.csv", [
            f"{a}_{b}" for a, b in zip(fov, number, strict=True)
        ]

    def anndata(self, folder, layout=sparse.csc_matrix):
        import anndata

        ids = [f"{row:03d}" for row in range(len(self.centres))]
        kinds = pd.Categorical.from_codes(
            self.counts[:, 1], pd.Index(["L2/3", "007"], dtype=object)
        )
        obs = pd.DataFrame({"cluster": kinds}, pd.Index(ids, dtype=object))
        data = anndata.AnnData(
            layout(self.counts.astype("f4")),
            obs,
            pd.DataFrame(index=pd.Index(GENES, dtype=object)),
            obsm={"spatial": self.centres[:, ::-1].copy()},
        )
        data.write_h5ad(folder / "cells.h5ad")
        return folder / "cells.h5ad", ids


def write_xenium_matrix(path, counts, ids, genes, controls=()):
    """Write a sparse (cells, features) matrix as `cell_feature_matrix.h5`."""
    kinds = ["Gene Expression"] * len(genes) + ["Negative Control Probe"] * len(controls)
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            values = getattr(counts, name)
            chunks = (min(len(values), 80_000),)
            file.create_dataset(f"matrix/{name}", data=values, chunks=chunks, compression=1)
        file["matrix/shape"] = counts.shape[::-1]
        file["matrix/barcodes"] = np.array(ids, "S")
        file["matrix/features/name"] = np.array([*genes, *controls], "S")
        file["matrix/features/feature_type"] = np.array(kinds, "S")
