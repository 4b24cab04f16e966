"""Time and memory of registering two brains, from starting the command to the result folder."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from napari_neuroreg import Registration

from .brain_cases import case, scores, template
from .brains import syn
from .child import command_cost
from .page import publish, table


def main() -> None:
    pair, rows = case(0), []
    fine = replace(case(0, space=template().volume.space), fixed=template())
    for size, own in (("2 mm", pair), ("1 mm", fine)):
        with tempfile.TemporaryDirectory() as name:
            paths, out = own.write(Path(name)), Path(name) / "result"
            volumes = paths.pop("moving"), paths.pop("fixed")
            flags = [f"--{part.replace('_', '-')}={path}" for part, path in paths.items()]
            seconds, peak = command_cost(
                "register", *volumes, "--transform=diffeomorphic", *flags, "--out", out
            )
            world = Registration.load(out).world
        error = scores(pair, world)["median"]
        rows.append([f"NeuroReg, {size}", f"{error:.2f} mm", f"{seconds:.0f} s", f"{peak:.2f} GB"])
    start = time.perf_counter()
    theirs, _ = syn(pair, world.affine)
    seconds, error = time.perf_counter() - start, scores(pair, theirs)["median"]
    rows.append(["ANTs SyN's defaults, 2 mm", f"{error:.2f} mm", f"{seconds:.0f} s", ""])
    publish(
        "brains_speed",
        f"""
# Time and memory for whole brains

`python -m benchmarks.brains_speed`. One run of `neuroreg register` with surfaces on a
smooth warp of the template (see `brains`), with the start of Python and the writing of the result.
ANTs' time is for volumes in memory, from our affine fit.

{table(["Method and voxels", "Median error at the vertices", "Wall time", "Peak memory"], rows)}
""",
    )


if __name__ == "__main__":
    main()
