"""The neighbourhood of the selected match or cell, as layers for the 3D view."""

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Points, Vectors
from napari.utils.color import ColorArray

from ...model import ROLES
from ...workflows.review.neighbourhood import Neighbourhood
from ..canvas.image_looks import contrast, placed
from ..canvas.layer_manager import LayerManager
from ..canvas.marks import segments
from ..controls.colours import EXPECTED, SELECTED, TO_CHECK
from .review_scene import candidate_labels

VOXELS, CENTRES, LINES = "ex vivo nearby", "cells nearby", "pairs nearby"

_COLOURS = {"moving": "#1f9e5a", "fixed": "#5f8fd0"}
_FRAME_COLOUR, _PAIR_COLOUR = "#555555", "#f0e442"
#: Cells are drawn smaller than they are, or the two of a pair would hide each other and their line.
_OTHERS_SIZE, _CHOSEN_SIZE, _LEAST_UM = 0.5, 0.8, 3.5
_GRID_LINES = 5
_UNPAIRED_COLOUR, _UNPAIRED_UM = "#888888", 1.6
_TEXT = {"color": "white", "size": 11, "translation": (6, 0, 0), "blending": "translucent_no_depth"}


def draw_neighbourhood(
    stage: LayerManager, near: Neighbourhood, in_plane: bool
) -> tuple[list[str], str]:
    """Return the layers' names and their legend. With `in_plane`, the moving side is a plane."""
    focus, reach_um = near.focus, near.reach_um
    offered = [near.frame.to_local("fixed", spot.point) for spot in focus.candidates]
    colours = [_COLOURS[role] for role in ROLES for _ in near.centres[role]]
    colours += [_UNPAIRED_COLOUR] * len(near.unpaired)
    labels = [""] * (len(colours) + 1) + candidate_labels(focus)
    ranks = [SELECTED if focus.on_candidate else TO_CHECK, *[TO_CHECK] * len(offered)]
    ranks = ranks[: len(offered)]
    chosen = [_CHOSEN_SIZE * spot.radius_um for spot in (focus.own, *focus.candidates)]
    others = [_OTHERS_SIZE * near.radii[role] for role in ROLES]
    others.append(np.full(len(near.unpaired), _UNPAIRED_UM))
    stage.draw(
        CENTRES,
        Points,
        data=np.vstack([*near.centres.values(), near.unpaired, np.zeros(3), *offered]),
        size=np.concatenate([*others, np.maximum(chosen, _LEAST_UM)]),
        face_color=np.asarray(ColorArray([*colours, EXPECTED, *ranks])),
        border_width=0,
        shading="spherical",
        text={"string": {"array": labels}, **_TEXT},
    )
    # The imaged plane, or the section of a stack, with a post for the direction of depth.
    steps, ends = np.linspace(-reach_um, reach_um, _GRID_LINES if in_plane else 2), (-1, 1)
    rules = [[(0, step, reach_um * end) for end in ends] for step in steps]
    post = [[(reach_um * end, -reach_um, -reach_um) for end in ends]]
    frame = np.concatenate([rules, np.array(rules)[..., [0, 2, 1]], post])
    own = np.reshape([(np.zeros(3), point) for point in offered], (-1, 2, 3))
    colours = [_FRAME_COLOUR] * len(frame) + [_PAIR_COLOUR] * len(near.pairs) + ranks
    stage.draw(
        LINES,
        Vectors,
        data=segments(np.concatenate([frame, near.pairs, own])),
        edge_color=np.asarray(ColorArray(colours)),
        edge_width=reach_um / 70,
        vector_style="line",
        opacity=1.0,
    )
    names = [LINES, CENTRES]
    if near.image is not None:
        looks = contrast(near.image.data) | placed(near.image.grid)
        data = np.nan_to_num(near.image.data, nan=looks["contrast_limits"][0])
        stage.draw(VOXELS, ImageLayer, data=data, opacity=0.35, blending="additive", **looks)
        names.insert(0, VOXELS)
    legend = f"Large: {focus.name.lower()} and its candidates.   Green: in vivo, as warped."
    legend += "   Blue: their partners, on yellow lines."
    legend += "   Grey: other ex-vivo cells." * bool(len(near.unpaired))
    return names, legend
