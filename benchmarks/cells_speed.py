"""The time to register from cells: `python -m benchmarks.cells_speed`."""

from functools import partial

from napari_neuroreg import register
from tests.simulated.cell_lists import simulate_cell_lists

from .cells import SPACINGS, from_cells
from .common import DATA, peer_seconds, seconds
from .page import publish, table

#: A simulated field of this width has about as many moving cells as `cortex-rois`.
FIELD_UM = 840.0


def main() -> None:
    peer = peer_seconds()
    files = [DATA / "cortex-rois" / f"{role}-RoiSet.zip" for role in ("moving", "fixed")]
    own_um, other_um = SPACINGS["cortex-rois"]
    runs = {
        "Real `cortex-rois`, from its two files": partial(
            register, *files, moving_spacing=own_um, fixed_spacing=other_um
        )
    }
    for times in (1, 10):
        lists = simulate_cell_lists(0, size_um=FIELD_UM * times**0.5, outlined=True)
        label = f"Simulated, {len(lists.moving):,} and {len(lists.fixed):,} cells"
        runs[label] = partial(from_cells, lists.moving, lists.fixed)
    taken = {label: seconds(lambda run=run: run().cells.partner) for label, run in runs.items()}
    real, small, large = taken.values()
    rows = [[label, f"{time:.2f}", f"{time / peer:.2f}"] for label, time in taken.items()]
    page = f"""
# Time to register from cells

Made by `python -m benchmarks.cells_speed`. Each time is the median of three calls of `register`,
up to the finished table of identities, with the libraries loaded. The peer is one upright pass of
ALIKED + LightGlue on `mini2p-confocal`, which took {peer:.2f} s in the same run.

{table(["Input", "Seconds", "Peer passes"], rows)}

Ten times the cells take {large / small:.1f} times as long as the smaller simulated field, and
{large / real:.1f} times as long as `cortex-rois`.
"""
    publish("cells_speed", page)


if __name__ == "__main__":
    main()
