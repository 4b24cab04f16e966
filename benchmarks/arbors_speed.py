"""Time and memory of `neuroreg trace`, from starting the command to the SWC file."""

import tempfile
import time
from pathlib import Path

import numpy as np
import zarr

from napari_neuroreg import Image, read_swc
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.tracing.simulation.neurons import simulate_neurons

from .arbor_cases import real_axons, sato_mask, skeleton_trees
from .child import command_cost
from .page import publish, table


def _command(volume: Path, image: Image, start, out: Path) -> list[str]:
    options = {"--start": start, "--spacing": image.spacing}
    words = [f"{flag}={','.join(map(str, map(float, value)))}" for flag, value in options.items()]
    seconds, peak = command_cost("trace", volume, "--out", out, *words)
    return [f"{read_swc(out).length_um:,.0f}", f"{seconds:.1f} s", f"{peak:.2f} GB"]


def main() -> None:
    real, gold = next(real_axons())
    scene = simulate_neurons(3000, 8, (60, 512, 512), (1.0, 0.4, 0.4))
    rows = []
    with tempfile.TemporaryDirectory() as name:
        volume, out = Path(name) / "volume.ome.tif", Path(name) / "arbor.swc"
        for label, image, root in (
            (f"Real: {real.name}", real, gold.points[0]),
            ("Simulated: one of 8 tangled neurons", scene.image, scene.arbors[0].points[0]),
        ):
            write_image(volume, image)
            start = image.grid.to_pixels(root)
            ours = _command(volume, image, start, out)
            began = time.perf_counter()
            skeleton_trees(sato_mask(image), image, root[None])
            rows.append([label, *ours, f"{time.perf_counter() - began:.1f} s"])
        store = Path(name) / "brain.zarr"
        whole = zarr.create_array(store, shape=(5000, 14000, 14000), chunks=(64,) * 3, dtype="u1")
        whole[2000:2060, 7000:7512, 7000:7512] = real.data
        start = np.add(real.grid.to_pixels(gold.points[0]), (2000, 7000, 7000))
        rows.append([f"{real.name} in an empty 1 TB Zarr", *_command(store, real, start, out), ""])
    publish(
        "arbors_speed",
        f"""
# Time and memory of tracing

`python -m benchmarks.arbors_speed`. One run of `neuroreg trace` on a stack of 60 x 512 x 512, with
the start of Python and the imports. The Sato filter's time is for the stack in memory.

{table(["Stack", "Traced length", "Wall time", "Peak memory", "Sato filter and skeleton"], rows)}
""",
    )


if __name__ == "__main__":
    main()
