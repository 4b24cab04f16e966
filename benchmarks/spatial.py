"""Spatial transcriptomics, from the files to the table: `python -m benchmarks.spatial`."""

import os
import tempfile
import time
import zlib
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd

from napari_neuroreg import NoMatchError, Registration, register
from napari_neuroreg.geometry.outlines import CIRCLE
from napari_neuroreg.inputs.description import describe_file
from napari_neuroreg.io.tables.tables import read_table
from napari_neuroreg.result.files.exports import export
from tests.simulated.slides import cut_field

from .child import command_cost
from .common import DATA, peer_matches, real_pair
from .page import publish, table

SPATIAL = DATA / "file-samples" / "spatial"
REAL_FILES = (
    "xenium-brain-cells.csv.gz",
    "xenium-cells.parquet",
    "merscope-cell_metadata.csv",
    "merfish-12-sections.csv",
    "starmap.h5ad",
)
FIELD_UM, JITTER_UM, FIELDS = 500.0, 1.5, 8
#: The slide has the size of Xenium's. Its counts repeat after a block of cells.
SLIDE_UM, CELLS, GENES, GENES_IN_A_CELL, BLOCK = (12_000, 24_000), 1_000_000, 5000, 200, 10_000
ODD_NAMES = ["=1+1", "007", "<b>"]


def write_field(path: Path, points_um: np.ndarray) -> Path:
    pd.DataFrame(points_um, columns=["y_um", "x_um"]).to_csv(path, index=False)
    return path


def cpu_seconds() -> float:
    """The CPU time of this process and of those that it has waited for."""
    return sum(os.times()[:4])


def real_fields(folder: Path) -> str:
    cells = pd.read_csv(SPATIAL / REAL_FILES[0])
    points, rows = cells[["y_centroid", "x_centroid"]].to_numpy(), []
    for seed in range(FIELDS):
        rng = np.random.default_rng(seed)
        cut, field = cut_field(rng, points, rng.choice(points), FIELD_UM, 0.6, JITTER_UM)
        start, cpu = time.perf_counter(), cpu_seconds()
        try:
            result = register(write_field(folder / "field.csv", field), SPATIAL / REAL_FILES[0])
        except NoMatchError:
            rows.append([seed, len(cut), "no match", "", ""])
        else:
            found, truth = result.to_dataframe(), cells.iloc[cut].reset_index(drop=True)
            right = found.fixed_id == truth.cell_id.astype(str)
            wrong = ((found.verdict == "paired") & ~right).sum()
            right &= found.transcript_counts == truth.transcript_counts
            rows.append([seed, len(cut), result.quality.grade, f"{right.mean():.1%}", wrong])
        rows[-1] += [f"{cpu_seconds() - cpu:.0f}", f"{time.perf_counter() - start:.0f}"]
    header = ["Seed", "Cells", "Grade", "Paired, with their columns", "Wrong", "CPU s", "Wall s"]
    return table(header, rows)


def write_counts(group: h5py.Group, columns: np.ndarray, counts: np.ndarray) -> None:
    """Store a block of rows over and over, in gzip chunks of 500 cells."""
    chunk = 500 * GENES_IN_A_CELL
    for name, values in (("indices", columns), ("data", counts)):
        packed = [zlib.compress(part.tobytes(), 1) for part in values.reshape(-1, chunk)]
        stored = group.create_dataset(
            name, (CELLS * GENES_IN_A_CELL,), values.dtype, chunks=(chunk,), compression="gzip"
        )
        for number in range(len(stored) // chunk):
            stored.id.write_direct_chunk((number * chunk,), packed[number % len(packed)])
    group["indptr"] = GENES_IN_A_CELL * np.arange(CELLS + 1)


def write_slide(folder: Path, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Write `xenium/` and `slide.h5ad`. Returns the positions, and each block's total counts."""
    # Each cell lies in a square of its own, so that no two overlap, and two in five are empty.
    side_um = np.sqrt(0.6 * np.prod(SLIDE_UM) / CELLS)
    shape = np.ceil(np.divide(SLIDE_UM, side_um)).astype(int)
    squares = np.unravel_index(rng.choice(shape.prod(), CELLS, replace=False), shape)
    points = (np.column_stack(squares) + rng.uniform(0.15, 0.85, (CELLS, 2))) * side_um
    ids = pd.Series([f"{row:08x}-1" for row in range(CELLS)])
    names = [*ODD_NAMES, *(f"gene{n}" for n in range(len(ODD_NAMES), GENES))]
    step = GENES // GENES_IN_A_CELL
    columns = step * np.arange(GENES_IN_A_CELL) + rng.integers(step, size=(BLOCK, GENES_IN_A_CELL))
    counts = rng.geometric(0.5, columns.shape).astype(np.int32)
    totals = counts.sum(axis=1)

    (xenium := folder / "xenium").mkdir()
    cells = pd.DataFrame({"cell_id": ids, "x_centroid": points[:, 1], "y_centroid": points[:, 0]})
    cells["transcript_counts"] = cells["total_counts"] = np.resize(totals, CELLS)
    cells["cell_area"], cells["nucleus_area"] = rng.lognormal([[5], [3.5]], 0.3, (2, CELLS))
    packing = {"method": "gzip", "compresslevel": 1}
    cells.to_csv(xenium / "cells.csv.gz", index=False, compression=packing)
    y, x = (points[:, None] + 5 * CIRCLE[::2]).astype(np.float32).reshape(-1, 2).T
    outlines = {"cell_id": ids.repeat(len(CIRCLE[::2])), "vertex_x": x, "vertex_y": y}
    pd.DataFrame(outlines).to_parquet(xenium / "cell_boundaries.parquet", index=False)
    with h5py.File(xenium / "cell_feature_matrix.h5", "w") as file:
        write_counts(file.create_group("matrix"), columns, counts)
        file["matrix/barcodes"] = ids.to_numpy("S10")
        file["matrix/features/name"] = np.array(names, "S")
        file["matrix/features/feature_type"] = np.array(["Gene Expression"] * GENES, "S")

    obs = cells[["total_counts"]].set_axis(pd.Index(ids, dtype=object))
    var = pd.DataFrame(index=pd.Index(names, dtype=object))
    data = anndata.AnnData(obs=obs, var=var, obsm={"spatial": points[:, ::-1].copy()})
    data.write_h5ad(folder / "slide.h5ad")
    with h5py.File(folder / "slide.h5ad", "r+") as file:
        write_counts(file.create_group("X"), columns, counts)
        file["X"].attrs.update({"encoding-type": "csr_matrix", "shape": (CELLS, GENES)})
    return points, totals


def million_cells(folder: Path, peer_cpu_s: float, peer_s: float) -> str:
    rng = np.random.default_rng(0)
    points, totals = write_slide(folder, rng)
    cut, field = cut_field(rng, points, (6200, 15_100), FIELD_UM, 0.6, JITTER_UM)
    moving, rows = write_field(folder / "field.csv", field), []
    for slide, options in (("xenium", ()), ("slide.h5ad", ("--fixed-spacing", 1))):
        result, out, cpu = folder / f"result-{slide}", folder / f"{slide}-out.h5ad", cpu_seconds()
        region = "--region-um", "5000:7000,14000:16000", *options
        costs = [
            command_cost("register", moving, folder / slide, *region, "--out", result),
            command_cost("export", result, "--format", "anndata", "--out", out),
        ]
        cpu, (seconds, peaks_gb) = cpu_seconds() - cpu, zip(*costs, strict=True)
        data, start = anndata.read_h5ad(out), time.process_time()
        Registration.load(result)
        opening_s = time.process_time() - start
        right = data.obs.fixed_id.astype(str) == [f"{row:08x}-1" for row in cut]
        right &= data.X.sum(axis=1) == totals[cut % BLOCK]
        size_mb = sum(file.stat().st_size for file in result.iterdir()) / 1e6
        rows.append(
            [
                f"`{slide}`",
                f"{cpu:.1f} ({cpu / peer_cpu_s:.1f})",
                f"{sum(seconds):.1f} ({sum(seconds) / peer_s:.1f})",
                f"{max(peaks_gb):.2f}",
                f"{right.mean():.1%} of {len(cut)}",
                f"{size_mb:.1f}",
                f"{opening_s:.2f}",
            ]
        )
    header = ["Slide", "CPU s (passes)", "Wall s (passes)", "Peak GB", "Right, with their genes"]
    return table([*header, "Result, MB", "CPU s to open it"], rows)


def odd_names(folder: Path) -> str:
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 250, (150, 2))
    ids = [*ODD_NAMES, *map(str, range(len(ODD_NAMES), len(points)))]
    cells = pd.DataFrame({"id": ids, "y_um": points[:, 0], "x_um": points[:, 1]})
    cells.assign(**dict.fromkeys(ODD_NAMES, 1)).to_csv(folder / "odd.csv", index=False)
    result = register(write_field(folder / "field.csv", points[:, ::-1]), folder / "odd.csv")
    for kind, name in (("table", "t.csv"), ("table", "t.parquet"), ("anndata", "t.h5ad")):
        export(result, kind, folder / name, include_unsure=True)
    text, frame = read_table(folder / "t.csv"), pd.read_parquet(folder / "t.parquet")
    data = anndata.read_h5ad(folder / "t.h5ad")
    read = {
        "CSV": (text.text("fixed_id"), text.header),
        "Parquet": (frame.fixed_id, frame.columns),
        "AnnData": (data.obs.fixed_id, data.var_names),
    }
    rows = [[kind, *(set(ODD_NAMES) <= set(names) for names in own)] for kind, own in read.items()]
    return table(["Output", "Ids stay", "Genes stay"], rows)


def main() -> None:
    pair, passes = real_pair("mini2p-confocal"), []
    for _ in range(4):
        start, cpu = time.perf_counter(), time.process_time()
        peer_matches(pair)
        passes.append((time.process_time() - cpu, time.perf_counter() - start))
    peer_cpu_s, peer_s = np.median(passes[1:], axis=0)
    described = [describe_file(SPATIAL / name) for name in REAL_FILES]
    files = [[f"`{one.name}`", f"{one.cells:,}", one.spacing_um] for one in described]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        page = f"""
# Spatial transcriptomics

Made by `python -m benchmarks.spatial`. A pass is one upright run of ALIKED + LightGlue on
`mini2p-confocal`, which took {peer_cpu_s:.2f} s of CPU time and {peer_s:.2f} s on the clock.

{table(["Real file", "Cells", "µm per unit"], files)}

Fields of {FIELD_UM:.0f} µm are cut from the real Xenium table around a random cell, turned, thinned
to 60% and jittered by {JITTER_UM} µm along each axis. Each is looked for among all the cells.

{real_fields(folder)}

Such a field is cut from a simulated slide of {CELLS:,} cells and {GENES:,} genes, and looked for
in 2 by 2 mm. The times are of `register` and `export --format anndata`, each from the start of its
process.

{million_cells(folder, peer_cpu_s, peer_s)}

The names `{"`, `".join(ODD_NAMES)}` are given to cells and to genes.

{odd_names(folder)}
"""
    publish("spatial", page)


if __name__ == "__main__":
    main()
