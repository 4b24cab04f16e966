import numpy as np
import pytest

from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.simulation import simulate_experiment


@pytest.mark.parametrize("options", [{}, {"thin_stacks": True}, {"coronal": True}])
def test_a_true_pair_meets_in_the_frame_of_the_block(options):
    scene = simulate_experiment(0, images=False, **options)
    parts = {part.number: part for part in scene.parts}
    moving, fixed = scene.pairs.T
    placed = [parts[scene.fixed_sections[row]].to_frame(scene.fixed_cells[row]) for row in fixed]
    miss_um = np.abs(placed - scene.somata[moving]).max(axis=0)
    assert (miss_um < (3 if "thin_stacks" in options else 10.01, 3, 3)).all()
    assert len(moving) > 200 and not scene.unseen[moving].any()


def test_one_section_is_lost_and_two_lie_face_down():
    scene = simulate_experiment(1, images=False)
    mirrored = [np.linalg.det(part.pose.affine.linear) < 0 for part in scene.parts]
    assert (len(scene.parts), sum(mirrored)) == (11, 2) and scene.unseen.any()


@pytest.mark.parametrize("coronal", [False, True])
def test_the_listed_cells_are_bright_in_their_sections(coronal):
    scene = simulate_experiment(2, planes=2, field_um=120, sections=2, coronal=coronal)
    image, cells = scene.sections[1], scene.fixed_cells[scene.fixed_sections == 1]
    rim = np.array([[0, 3], [3, 0], [0, -3], [-3, 0]])
    on, beside = (sample(image, cells[:, None] + k * rim).mean(axis=1) for k in (1, 3))
    assert np.mean(on > beside) > 0.85
