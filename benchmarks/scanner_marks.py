"""What the scanner's marks cost a registration, left in and taken out."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from napari_neuroreg import NoMatchError, register
from napari_neuroreg.inputs.marks.cleaning import clean_plane, clean_volume
from napari_neuroreg.inputs.marks.hot_pixels import as_float
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.model import Image, Progress
from napari_neuroreg.simulation import simulate_block, simulate_pair

from .common import DATA
from .page import publish, table

SEEDS = (101, 102, 103)
Mark = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def shifted_lines(data: np.ndarray, _: np.random.Generator) -> np.ndarray:
    data[..., 1::2, :] = np.roll(data[..., 1::2, :], 6, axis=-1)
    return data


def stripes(strength: float) -> Mark:
    """Each few rows have a gain of their own, whose logarithm has this standard deviation."""

    def mark(data: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        profile = ndimage.gaussian_filter1d(rng.normal(size=data.shape[-2]), 2)
        return data * np.exp(strength * profile / profile.std())[:, None]

    return mark


def seams(data: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """Tiles of 64 pixels, whose edges get a third of the light."""
    y, x = (1 - 0.67 * np.abs(np.arange(n) % 64 / 31.5 - 1) ** 6 for n in data.shape[-2:])
    return data * y[:, None] * x


def spoiled(value: Callable[[np.ndarray], float], share: float) -> Mark:
    return lambda data, rng: np.where(rng.random(data.shape) < share, value(data), data)


IN_PLANES = {
    "None": lambda data, _: data,
    "Odd lines 6 px off": shifted_lines,
    "Stripes of 20%": stripes(0.2),
    "Stripes of 50%": stripes(0.5),
    "Dark seams": seams,
}
IN_VOLUMES = {
    "None": lambda data, _: data,
    "0.2% hot voxels": spoiled(lambda data: 30 * data.max(), 0.002),
    "3% NaN": spoiled(lambda _: np.nan, 0.03),
    "Stripes of 50%": stripes(0.5),
}


def error_um(scene, role: str, mark: Mark, seed: int, cleaned: bool) -> float:
    """The median miss at the cells, with the mark on one side. Infinite for no match."""
    sides = {"moving": scene.moving, "fixed": scene.fixed}
    data = mark(np.array(sides[role].data, np.float32), np.random.default_rng(seed))
    sides[role] = replace(sides[role], data=data.astype(np.float32))
    with ExitStack() as patches:
        for name in () if cleaned else ("prepare.clean_plane", "sources.clean_volume"):
            patches.enter_context(patch(f"napari_neuroreg.inputs.{name}", lambda a, *_: a))
        try:
            result = register(**sides, method="correlation")
        except NoMatchError:
            return np.inf
    # With shifted lines, the tissue lies halfway between the two sets.
    shift = (0, 3 * scene.moving.spacing[1] * (mark is shifted_lines))
    miss = result.transform(scene.moving_cells + shift) - scene.truth(scene.moving_cells)
    return float(np.median(np.linalg.norm(miss, axis=1)))


def rows(scenes: dict, role: str, marks: dict[str, Mark], where: str) -> list[list[str]]:
    found = []
    for name, mark in marks.items():
        found.append([where, name])
        for cleaned in (False, True):
            errors = [error_um(one, role, mark, seed, cleaned) for seed, one in scenes.items()]
            found[-1].append(", ".join(f"{e:.1f}".replace("inf", "no match") for e in errors))
    return found


def changed_real_images() -> tuple[int, list[str]]:
    """How many real planes and volumes there are, a channel each, and what was said of any."""
    count, progress = 0, Progress()
    for path in sorted((*DATA.rglob("*.tif"), *DATA.rglob("*.czi"), *DATA.rglob("*.nd2"))):
        for data in read_recording(path).data[0]:
            name, count = str(path.relative_to(DATA)), count + 1
            if len(data) > 1:
                clean_volume(Image(data, 1, name=name), progress)
            else:
                clean_plane(as_float(data[0]), name, progress)
    return count, progress.warnings


def main() -> None:
    planes = {seed: simulate_pair(seed, size_um=260) for seed in SEEDS}
    block = {"field_um": 240, "shape": (50, 250, 260), "spacing": (2.0, 1.1, 1.1)}
    blocks = {seed: simulate_block(seed, **block) for seed in SEEDS[:2]}
    found = rows(planes, "moving", IN_PLANES, "Plane") + rows(blocks, "fixed", IN_VOLUMES, "Volume")
    count, warnings = changed_real_images()
    publish(
        "scanner_marks",
        f"""# The scanner's marks

The median error in µm for each simulated scene, with `--method correlation`.

{table(["In a", "Mark", "Left in", "Taken out"], found)}

Of {count} real planes and volumes, {len(warnings)} were changed. {" ".join(warnings)}
""",
    )


if __name__ == "__main__":
    main()
