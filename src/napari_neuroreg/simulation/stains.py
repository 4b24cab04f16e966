"""Stains and microscopes drawn from far wider ranges than the usual pair's, for training.

`simulate_pair(..., varied=True)` draws them for each side on its own. Somata are less round, the
label is uneven, and each side has bright specks that the other lacks. Sparse tissue keeps its
label, but its dendrites break into beads.

| Stain | Looks like | In vivo | Ex vivo |
|---|---|---|---|
| Indicator | Rims around dark nuclei, often barely brighter than the neuropil | 75% | 15% |
| Cytoplasm | Filled cells with their first dendrites | 17% | 25% |
| Nuclei | Filled nuclei | 8% | 25% |
| Puncta | Spots within the cells, as in FISH | | 22% |
| Rings | Hollow cells on a darker ground | | 13% |

The last four label from 15% of the cells to all of them. `scenes.simulate_stain` draws such an
ex-vivo image around given cells, such as those found in a real image.
"""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ..model import Array
from .microscopes import Microscope, log_uniform
from .tissue import Tissue

Stain: TypeAlias = Literal["indicator", "cytoplasm", "nuclei", "puncta", "rings"]

#: How often each stain is drawn. Living tissue mostly holds a calcium indicator.
IN_VIVO: dict[Stain, float] = {"indicator": 0.75, "cytoplasm": 0.17, "nuclei": 0.08}
EX_VIVO: dict[Stain, float] = {
    "indicator": 0.15,
    "cytoplasm": 0.25,
    "nuclei": 0.25,
    "puncta": 0.22,
    "rings": 0.13,
}
#: A person outlines a cell that shows at least this share of a bright cell's contrast.
_OUTLINED = 0.28


def restained(
    rng: np.random.Generator, scope: Microscope, tissue: Tissue, stains: dict[Stain, float]
) -> Microscope:
    """`scope` with one of `stains`, and with other optics, for a section of `tissue` at depth 0.

    Sparse tissue keeps its label, and gains only the dirt and the noise.
    """
    scope = replace(
        scope,
        specks_per_mm3=log_uniform(rng, 3e3, 4e5),
        speck_brightness=log_uniform(rng, 0.4, 4),
        grain=rng.uniform(0.03, 0.3),
    )
    if tissue.kind == "sparse":
        return replace(
            scope,
            specks_per_mm3=scope.specks_per_mm3 / 6,
            speck_brightness=scope.speck_brightness * 0.6,
            photons=scope.photons * log_uniform(rng, 0.1, 1),
            ceiling=scope.ceiling * log_uniform(rng, 1, 3),
        )
    stain = list(stains)[rng.choice(len(stains), p=list(stains.values()))]
    count, shared = len(tissue.expression), rng.uniform(0, 0.95)
    level = shared * tissue.expression + np.sqrt(1 - shared**2) * rng.normal(size=count)
    blur = 0.45 + 1.1 * rng.random() ** 1.7
    scope = replace(
        scope,
        depth_um=log_uniform(rng, 1.5, 6),
        blur_um=(blur * rng.uniform(0.9, 1.2), blur),
        photons=log_uniform(rng, 12, 3000),
        mottle=rng.uniform(0.01, 0.12),
        shading=rng.uniform(0.05, 0.4),
        stripes=scope.stripes * rng.uniform(0, 1.5),
        speckle=scope.speckle * rng.random(),
        ceiling=log_uniform(rng, 5, 30),
    )
    if stain == "indicator":
        scope = _indicator(rng, scope, level)
    else:
        scope = _marker(rng, scope, level, stain)
    bodies = tissue.nuclei if stain == "nuclei" else tissue.somata
    depth = bodies.centres[:, 0] / np.hypot(scope.depth_um, 0.55 * bodies.radii)
    contrast = np.maximum(scope.cytoplasm, scope.nucleus) - np.minimum(
        scope.nucleus, scope.neuropil
    )
    bright = np.percentile(contrast[scope.labelled], 70) if scope.labelled.any() else 0
    shown = contrast * np.exp(-(depth**2) / 2) > _OUTLINED * bright
    if scope.vessel_darkness and len(tissue.vessels.radii):
        distance, nearest = KDTree(tissue.vessels.centres).query(bodies.centres)
        shown &= distance > tissue.vessels.radii[nearest]
    return replace(scope, labelled=scope.labelled & shown)


def _indicator(rng: np.random.Generator, scope: Microscope, level: Array) -> Microscope:
    """Rims around dark nuclei, often barely brighter than the neuropil between them."""
    count = len(level)
    labelled = rng.random(count) > rng.uniform(0, 0.6) ** 2
    rim = log_uniform(rng, 0.13, 1.2) * np.exp(rng.uniform(0.4, 0.9) * level)
    cytoplasm = rng.uniform(0.9, 1.1) + rim
    nucleus = (cytoplasm * rng.uniform(0.15, 0.75) * rng.uniform(0.7, 1.3, count)).clip(0.05)
    filled = level > rng.uniform(1.5, 3)
    cytoplasm[filled] *= rng.uniform(1, 2.5, filled.sum())
    nucleus[filled] = cytoplasm[filled] * rng.uniform(0.5, 1.1, filled.sum())
    cytoplasm[~labelled] = nucleus[~labelled] = rng.uniform(0.4, 1)
    neurite = np.append(rim.clip(0, 3), log_uniform(rng, 0.25, 1.6))
    # The neurites' own light is part of what the rims are seen against.
    neuropil = max(1 - 0.25 * neurite[-1], 0.5)
    return replace(
        scope,
        cytoplasm=cytoplasm,
        nucleus=nucleus,
        labelled=labelled,
        neurite=neurite,
        neuropil=neuropil,
        depth_um=1.3 + (scope.depth_um - 1.5) * rng.uniform(0.3, 0.9),
        photons=max(scope.photons, 40 / np.median(rim)) if count else scope.photons,
    )


def _marker(rng: np.random.Generator, scope: Microscope, level: Array, stain: Stain) -> Microscope:
    """Cells on a darker ground, all of them or only some."""
    count = len(level)
    labelled = rng.random(count) < min(rng.uniform(0.15, 1.5), 1)
    ground = log_uniform(rng, 0.03, 1.2)
    light = rng.uniform(1, 2.5) * np.exp(rng.uniform(0.1, 0.6) * level) * labelled
    outer, inner = {
        "cytoplasm": (1, rng.uniform(0.4, 1.3)),
        "nuclei": (rng.uniform(0, 0.4) ** 2, 1.3),
        "puncta": (1, rng.uniform(0.2, 1.2)),
        "rings": (1, rng.uniform(0, 0.25)),
    }[stain]
    within = ground * rng.uniform(0.7, 1)
    fibres = ground * rng.uniform(0, 1) ** 2 * (rng.random() < 0.6)
    dendrites = light * (rng.uniform(0, 1.2) if stain == "cytoplasm" else 0)
    return replace(
        scope,
        cytoplasm=within + outer * light,
        nucleus=within + inner * light * rng.uniform(0.85, 1.15, count),
        labelled=labelled,
        neurite=np.append(dendrites, fibres),
        neuropil=ground,
        vessel_darkness=scope.vessel_darkness * (rng.random() < 0.6),
        specks_per_mm3=scope.specks_per_mm3 * rng.random() ** 2,
        puncta_per_um2=log_uniform(rng, 0.1, 0.8) if stain == "puncta" else 0.0,
    )
