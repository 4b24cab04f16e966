"""Looking at one section of a series, and where a missed one is expected."""

from dataclasses import replace

import numpy as np
import pytest

from napari_neuroreg import Progress
from napari_neuroreg.result.views.planes import Depth, cut_planes
from napari_neuroreg.simulation import simulate_experiment
from napari_neuroreg.workflows.review.section_placing import (
    SectionInputs,
    expected_pairs,
    first_views,
)
from tests.simulated.series import placed_result

SHOWN, MISSED = 2, 3


@pytest.mark.parametrize("cut", [{}, {"coronal": True}, {"thin_stacks": True}], ids=str)
def test_both_sides_are_cut_along_a_section_whichever_way_it_lies(cut):
    options = {"sections": 4, "lost": [], "face_down": [SHOWN], "images": False}
    scene = simulate_experiment(3, planes=14, plane_step_um=8, field_um=150, **options, **cut)
    result = placed_result(scene, scene.fixed_table(), missed=[MISSED])
    living = np.c_[scene.moving_planes * scene.plane_step_um, scene.moving_cells]
    moving, fixed = scene.pairs[scene.fixed_sections[scene.pairs[:, 1]] == SHOWN].T
    planes = cut_planes(result, Depth(section=SHOWN))
    landed = planes.warp(planes.flatten("moving", living[moving]))
    assert np.median(np.linalg.norm(landed - scene.fixed_cells[fixed, -2:], axis=1)) < 6
    assert np.median(np.abs(planes.below_um("moving", living[moving]))) < 10

    listed = dict(zip(("z_um", "y_um", "x_um"), living.T, strict=True))
    given = {"moving": listed, "fixed": scene.fixed_table()}
    given |= {"moving_cells": None, "fixed_cells": None}
    settings = replace(result.settings, method="rotation-set")
    placing = SectionInputs.open(given, settings, Progress()).unpaired(MISSED, Progress())
    view = first_views(placing, expected_pairs(result, MISSED, placing), 20.0)["moving"]
    moving = scene.pairs[scene.fixed_sections[scene.pairs[:, 1]] == MISSED, 0]
    assert np.median(np.abs(view.below_um(living[moving]))) < 10
