"""Real in-vivo cells among all those of a dense volume: pairs found, time and memory.

python -m benchmarks.dense_cells [WORD ...] [--seeds 101 102 103]

WORDs pick the cases whose names hold any of them.
"""

import argparse
import multiprocessing
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from napari_neuroreg import NoMatchError, register

from .child import peak_gb
from .common import DATA, peer_cpu_seconds
from .page import publish, table

#: The part of the stack in which people placed most pairs, as the corners (z, y, x) in µm.
_REFERENCED = np.array([[120, 350, 800], [420, 950, 1400]])
_SECTION_UM, _SHRINK = 20.0, 0.85

#: A name, the moving and the fixed table, and the options of `register`.
Case = tuple[str, pd.DataFrame, pd.DataFrame, dict]


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / "microns" / f"{name}.csv", index_col=0)


def _mounted(cells: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Turned about z by any angle, and perhaps mirrored."""
    at = (cells.y + 1j * cells.x) * np.exp(2j * np.pi * rng.random())
    y, x = np.real(at), np.imag(at) * rng.choice([-1, 1])
    return cells.assign(y=y - y.min(), x=x - x.min())


def _cut(moving: pd.DataFrame, fixed: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Twelve sections through the moving cells, tilted by about 6°, of which the sixth is lost."""
    pairs = _read("reference").fixed_id
    pairs = pairs[pairs.index.isin(moving.index)]
    ends = np.c_[fixed.loc[pairs], np.ones(len(pairs))], moving.loc[pairs.index].to_numpy()
    living = (
        np.c_[fixed, np.ones(len(fixed))] @ np.linalg.lstsq(*ends)[0] - moving.mean().to_numpy()
    )
    z, y, x = (_SHRINK * living).T
    numbers = np.floor((z + 0.1 * y) / _SECTION_UM).astype(int) + 6
    cells = pd.DataFrame({"section": numbers, "y": y - 0.1 * z, "x": x}, index=fixed.index)
    cells = cells[cells.section.between(0, 11) & (numbers != 5) & (np.hypot(y, x) < 350)]
    return pd.concat(_mounted(own, rng) for _, own in cells.groupby("section"))


def _cases(seed: int) -> Iterator[Case]:
    moving, fixed, rng = _read("moving"), _read("fixed"), np.random.default_rng(seed)

    def box(*size_um: float) -> pd.DataFrame:
        low = rng.uniform(_REFERENCED[0], _REFERENCED[1] - size_um + 1e-6)
        return moving[((moving >= low) & (moving < low + size_um)).all(axis=1)]

    layer = _mounted(box(16, 600, 600), rng)[["y", "x"]]
    yield "one layer", layer, fixed, {"moving_spacing": 1}
    deep = box(136, 600, 600)
    planes, off_um = np.divmod(deep.z - deep.z.min(), 30)
    planes = _mounted(deep.assign(plane=planes.astype(int))[off_um < 16], rng)[["plane", "y", "x"]]
    yield "five layers", planes, fixed, {"moving_spacing": (30, 1, 1)}
    in_um = {"moving_spacing": (1, 1, 1)}
    yield "a box of 200 x 300 x 300 µm", _mounted(box(200, 300, 300), rng), fixed, in_um
    stack = box(290, 400, 400)
    yield "a stack in sections", stack, _cut(stack, fixed, rng), in_um | {"section_um": _SECTION_UM}
    yield "the whole stack", _mounted(moving, rng), fixed, in_um
    shuffled = layer.assign(x=rng.permutation(layer.x.to_numpy()))
    yield (
        "no match: a shuffled layer",
        shuffled.set_axis(-1 - layer.index),
        fixed,
        {"moving_spacing": 1},
    )


def _measured(moving: pd.DataFrame, fixed: pd.DataFrame, options: dict) -> list:
    """The reference pairs, the shares found, sure and contradicted, CPU seconds and GB."""
    pairs = _read("reference").fixed_id
    pairs = pairs[pairs.index.isin(moving.index) & pairs.isin(fixed.index)]
    tables, start = (
        (one.rename_axis("id").reset_index() for one in (moving, fixed)),
        time.process_time(),
    )
    try:
        result = register(*tables, fixed_spacing=(1, 1, 1)[-len({*"zyx"} & {*fixed}) :], **options)
    except NoMatchError:
        return [len(pairs), "no match", "", "", time.process_time() - start, peak_gb()]
    seconds, cells = time.process_time() - start, result.cells
    rows = pd.Index(map(int, cells.moving.own_ids)).get_indexer(pairs.index)
    partners = np.array([*map(int, cells.fixed.own_ids), -1])[cells.partner[rows]]
    right, paired = partners == pairs.to_numpy(), cells.verdict[rows] == "paired"
    shares = right, right & paired, (paired & ~right) | (cells.verdict[rows] == "absent")
    return [len(pairs), *(f"{np.mean(share):.0%}" for share in shares), seconds, peak_gb()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    given, pass_s, rows = parser.parse_args(), peer_cpu_seconds(), []
    for seed in given.seeds:
        for name, *case in _cases(seed):
            if not given.words or any(word in name for word in given.words):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    *found, seconds, gb = pool.apply(_measured, case)
                rows.append([name, seed, *found, f"{seconds / pass_s:.1f}", f"{gb:.2f}"])
                print(rows[-1], flush=True)
    header = ["Moving cells", "Seed", "Pairs", "Found", "Sure", "Contradicted", "Passes", "GB"]
    publish(
        "dense_cells",
        f"""# Cells in a dense volume

`python -m benchmarks.dense_cells`. The cells and the pairs are those of `microns`. Layers of 16 µm,
boxes and sections are cut by script, turned and mirrored, and sought with no hint among 56,209
cells. A pair is contradicted by `absent`, or by `paired` with another cell. Times are CPU times,
and a pass of the peer took {pass_s:.1f} s.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()
