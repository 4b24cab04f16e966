"""How long `neuroreg info` takes on files that are large, or have many pages."""

import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
import zarr
from pylibCZIrw import czi

from .page import publish, table

FRAMES = 30_000
NOISE = np.random.default_rng(0).integers(0, 4000, (512, 512), np.uint16)


def movie(path: Path, **options: object) -> None:
    frames = (NOISE[:32, :32] for _ in range(FRAMES))
    tifffile.imwrite(path, frames, shape=(FRAMES, 32, 32), dtype="u2", **options)


def mosaic(path: Path) -> None:
    with czi.create_czi(str(path)) as file:
        for z, y, x in np.ndindex(10, 8, 8):
            file.write(NOISE, (x * 500, y * 500), {"Z": z})


def store(path: Path) -> None:
    """Only the middle of the volume is written, which is all that is looked at."""
    group = zarr.open_group(path, mode="w")
    array = group.create_array("0", shape=(5000, 10_000, 10_000), chunks=(64, 64, 64), dtype="u2")
    array[2500, 4744:5256, 4744:5256] = NOISE
    group.attrs["ome"] = {"multiscales": [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]}


def cells(count: int):
    points = np.random.default_rng(0).random((count, 2)) * 5000
    return lambda path: np.savetxt(path, points, "%.2f", ",", header="y,x", comments="")


SCANIMAGE = {"metadata": None, "software": "SI.hChannels.channelSave = [1;2]"}
FILES = {
    ("ScanImage, 30,000 pages", "a.tif"): lambda path: movie(path, **SCANIMAGE),
    ("ImageJ, 30,000 pages", "b.tif"): lambda path: movie(path, imagej=True),
    ("OME-TIFF, 30,000 pages", "c.ome.tif"): lambda path: movie(path, metadata={"axes": "TYX"}),
    ("CZI, 640 tiles", "d.czi"): mosaic,
    ("OME-Zarr, 1 TB", "e.zarr"): store,
    ("A table of 1,000 cells", "f.csv"): cells(1000),
    ("A table of 100,000 cells", "g.csv"): cells(100_000),
}


def cpu_seconds(*arguments: object) -> str:
    """The least of three runs of Python with these arguments."""
    totals = [sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])]
    for _ in range(3):
        subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
        totals.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))
    return f"{np.diff(totals).min():.2f}"


def main() -> None:
    rows = [["Baseline: importing tifffile and zarr", cpu_seconds("-c", "import tifffile, zarr")]]
    with TemporaryDirectory() as folder:
        for (label, name), write in FILES.items():
            write(Path(folder, name))
            rows.append([label, cpu_seconds("-m", "napari_neuroreg", "info", Path(folder, name))])
    publish(
        "info_speed",
        f"""# The time of `neuroreg info`

CPU seconds of the whole command, on generated files. The target is under a second.

{table(["File", "Seconds"], rows)}
""",
    )


if __name__ == "__main__":
    main()
