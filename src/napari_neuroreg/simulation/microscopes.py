"""What the two microscopes make of a tissue: labelling, optics and detector, drawn at random.

The two-photon microscope has a thin optical section, blur, halo, haze, shading and shot noise.
Brightness follows activity, and some cells are silent. The ex-vivo one has a thicker slab, speckle,
stripes, streaks beside bright somata and coarse rows. Some cells have lost their label.

The appearance `typical` is that of good recordings. `hard` has less light, more blur, more missing
cells, and brightness that agrees less between the sides. `counterstain` shows the fixed tissue in
negative; no network is trained on it, so it can test fine-tuning.
"""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from ..model import Array
from .tissue import Tissue

#: "hard" has less light, more blur, and brightness that agrees less between the two sides.
#: "counterstain" shows the fixed tissue in negative; the shipped weights have never seen it.
Appearance: TypeAlias = Literal["typical", "hard", "counterstain"]


@dataclass(frozen=True, eq=False)
class Microscope:
    """Brightness is relative: dense neuropil is 1, and so is a typical sparse dendrite."""

    cytoplasm: Array  #: (n,) the brightness of each soma
    nucleus: Array  #: (n,) and of its nucleus
    labelled: Array  #: (n,) bool: a person would outline this cell
    neurite: Array  #: (n + 1,) the brightness of each cell's neurites, then of the neuropil's
    neuropil: float
    vessel_darkness: float
    depth_um: float  #: standard deviation of the optical section or slab
    blur_um: tuple[float, float]
    halo: float  #: the share of light that scatters a few µm
    haze: float
    mottle: float  #: like `shading`, in patches the size of a soma that the other side lacks
    shading: float  #: standard deviation of the log of the uneven illumination
    vignette: float
    stripes: float
    streaks: float  #: how far bright somata bleed along the scan line
    speckle: float  #: the grain of a fixed fluorophore
    row_um: float  #: above the pixel size, rows repeat: the section was cut across coarse voxels
    photons: float  #: per µm² at brightness 1
    ceiling: float  #: the detector saturates here
    offset: float
    negative: bool = False
    grain: float = 0.0  #: standard deviation of the log of the label's unevenness within a cell
    puncta_per_um2: float = 0.0  #: above 0, cells show as spots, so many at brightness 1
    specks_per_mm3: float = 0.0  #: bright dots, smaller than any cell, that the other side lacks
    speck_brightness: float = 0.0


def two_photon(rng: np.random.Generator, tissue: Tissue, appearance: Appearance) -> Microscope:
    """A mean image of a living brain, in which a cell's brightness follows its activity."""
    hard, dense = appearance == "hard", tissue.kind == "dense"
    count = len(tissue.expression)
    level = _level(rng, tissue, hard)
    labelled = rng.random(count) > rng.uniform(0.02, 0.35 if hard else 0.2)
    if dense:
        cytoplasm = rng.uniform(1.55, 2.5) * np.exp(rng.uniform(0.22, 0.4) * level)
        nucleus = cytoplasm * rng.uniform(0.35, 0.85) * rng.uniform(0.7, 1.3, count)
        # A few overloaded cells are bright throughout.
        filled = labelled & (level > rng.uniform(1.7, 2.5))
        cytoplasm[filled] *= rng.uniform(1, 2.2, filled.sum())
        nucleus[filled] = cytoplasm[filled]
        silent = rng.uniform(0.6, 1.2)
        cytoplasm[~labelled], nucleus[~labelled] = silent, 0.8 * silent
        neurite = np.full(count + 1, log_uniform(rng, 0.6, 1.8))
        depth = rng.uniform(3, 6) if hard else rng.uniform(2, 4)
    else:
        activity = np.exp(rng.uniform(0.4, 0.8) * level) * np.where(labelled, 1, 0.03)
        cytoplasm = activity * rng.uniform(7, 16)
        nucleus = cytoplasm * rng.uniform(0.5, 1)
        neurite = np.append(activity, 1) * 4
        depth = rng.uniform(3, 8) if hard else rng.uniform(6, 12)
    blur = rng.uniform(0.8, 1.5) if hard else rng.uniform(0.6, 1.1)
    return Microscope(
        cytoplasm,
        nucleus,
        labelled,
        neurite,
        neuropil=1.0 if dense else rng.uniform(0.03, 0.15),
        vessel_darkness=rng.uniform(0.5, 0.95),
        depth_um=depth,
        blur_um=(blur * rng.uniform(0.85, 1.2), blur),
        halo=rng.uniform(0.15, 0.5),
        haze=rng.uniform(0.05, 0.6) if dense else rng.uniform(0.05, 0.3),
        mottle=rng.uniform(0.03, 0.1) if hard else rng.uniform(0.01, 0.06),
        shading=rng.uniform(0.1, 0.25),
        vignette=rng.uniform(0.1, 0.5),
        stripes=rng.uniform(0, 0.015),
        streaks=0.0,
        speckle=0.0,
        row_um=0.0,
        photons=log_uniform(rng, 40, 600) if hard else log_uniform(rng, 200, 2500),
        ceiling=12.0 if dense else log_uniform(rng, 1.5, 10),
        offset=rng.uniform(20, 500),
    )


def ex_vivo(
    rng: np.random.Generator, tissue: Tissue, appearance: Appearance, missing: float
) -> Microscope:
    """A slab of fixed tissue, in which a share `missing` of the cells has lost its label."""
    hard, dense = appearance == "hard", tissue.kind == "dense"
    count = len(tissue.expression)
    level = _level(rng, tissue, hard)
    labelled = rng.random(count) >= missing
    if dense:
        cytoplasm = rng.uniform(1.6, 2.5) * np.exp(rng.uniform(0.25, 0.45) * level)
        nucleus = cytoplasm * rng.uniform(0.45, 0.95) * rng.uniform(0.8, 1.15, count)
        cytoplasm[~labelled] = nucleus[~labelled] = rng.uniform(0.75, 1)
        neurite = np.full(count + 1, log_uniform(rng, 0.2, 1.0))
        depth = rng.uniform(2, 7)
    else:
        label = np.exp(rng.uniform(0.2, 0.5) * level) * labelled
        cytoplasm = label * rng.uniform(8, 20)
        nucleus = cytoplasm * rng.uniform(0.5, 1)
        neurite = np.append(label, 1) * rng.uniform(1.2, 3)
        depth = rng.uniform(11, 22) if hard else rng.uniform(8, 16)
    blur = rng.uniform(0.45, 0.8)
    coarse = rng.random() < (0.2 if dense else 0.6)
    return Microscope(
        cytoplasm,
        nucleus,
        labelled,
        neurite,
        neuropil=1.0 if dense else rng.uniform(0.01, 0.08),
        vessel_darkness=rng.uniform(0.6, 1),
        depth_um=depth,
        blur_um=(blur * rng.uniform(1, 1.6), blur),
        halo=0.0,
        haze=rng.uniform(0, 0.2) if dense else 0.01,
        mottle=rng.uniform(0, 0.05),
        shading=rng.uniform(0.05, 0.25),
        vignette=rng.uniform(0, 0.3),
        stripes=rng.uniform(0, 0.06 if hard else 0.03),
        streaks=0.0 if dense else rng.uniform(0, 0.3),
        speckle=rng.uniform(0.02, 0.12) if dense else rng.uniform(0.1, 0.4),
        row_um=rng.uniform(1.8, 2.8) if coarse else 0.0,
        photons=log_uniform(rng, 25, 200) if hard else log_uniform(rng, 80, 600),
        ceiling=12.0 if dense else log_uniform(rng, 3, 10),
        offset=rng.uniform(20, 200),
        negative=appearance == "counterstain",
    )


def sectioning(microscope: Microscope, step_um: float) -> Microscope:
    """The same microscope, taking thin sections `step_um` apart instead of one slab."""
    return replace(microscope, depth_um=max(0.6 * step_um, 1.2), row_um=0, streaks=0, mottle=0)


def _level(rng: np.random.Generator, tissue: Tissue, hard: bool) -> Array:
    """Standard normal log brightness: partly the cell's expression, partly this side's own."""
    shared = rng.uniform(0.55, 0.85) if hard else rng.uniform(0.75, 0.95)
    own = rng.normal(size=len(tissue.expression))
    return np.asarray(shared * tissue.expression + np.sqrt(1 - shared**2) * own)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
