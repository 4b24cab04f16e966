"""The one test against chance: what it accepts, and what is no evidence."""

import numpy as np
import pytest
from scipy import ndimage

from napari_neuroreg import Image, NoMatchError, Progress, register
from napari_neuroreg.geometry.transforms import Affine, Chain, ThinPlateSpline
from napari_neuroreg.methods.evidence.acceptance import evaluate, evidence_needed, placements_in
from napari_neuroreg.methods.evidence.somata import Somata
from napari_neuroreg.methods.evidence.tiles import plane_tiles
from napari_neuroreg.simulation import simulate_pair
from tests.simulated.artefacts import MARKS, with_anatomy


def of_images(moving, fixed, guess):
    return evaluate(plane_tiles(moving, fixed), guess, Progress(), insist=True)


def of_cells(moving, fixed, guess):
    return evaluate(lambda g: Somata(moving, g(moving), fixed), guess, Progress(), insist=True)


@pytest.fixture(scope="module")
def stranger():
    return simulate_pair(12, size_um=240).moving


def test_a_rough_guess_is_drawn_in_and_accepted(plane_scene):
    moving, cells = plane_scene.moving, plane_scene.moving_cells
    rough = Chain((Affine.fit(cells, plane_scene.truth(cells)), Affine(np.eye(2), [6, -5])))
    evaluation = of_images(moving, plane_scene.fixed, rough)
    assert evaluation.evidence > 3 * evidence_needed(placements_in(moving.grid, moving.grid))
    assert (
        np.median(np.linalg.norm(evaluation.guess(cells) - plane_scene.truth(cells), axis=1)) < 1.5
    )


@pytest.mark.parametrize("mark", MARKS)
@pytest.mark.parametrize("seed", [0, 1])
def test_marks_that_two_animals_share_are_no_evidence(plane_scene, stranger, mark, seed):
    """They are laid exactly on each other, as the search would."""
    side = min(*plane_scene.moving.grid.shape, *stranger.grid.shape)
    images = (Image(i.data[:side, :side], (1.2, 1.2)) for i in (plane_scene.moving, stranger))
    moving, fixed = (mark(image, seed) for image in images)
    assert of_images(moving, fixed, Affine.identity(2)).evidence < 5


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_spline_bent_onto_strangers_pays_for_its_bends(ndim):
    rng = np.random.default_rng(ndim)
    moving, fixed = rng.uniform(0, 300, (2, 200, ndim))
    nearest = np.linalg.norm(moving[:, None] - fixed, axis=2).argmin(axis=1)
    forced = ThinPlateSpline.fit(moving, fixed[nearest], stiffness=0)
    assert of_cells(moving, fixed, forced).evidence < 5
    shared = np.vstack([moving[:80] + rng.normal(0, 1, (80, ndim)), fixed[80:]])
    assert of_cells(moving, shared, Affine.identity(ndim)).evidence > 30


def test_a_collapsed_map_is_no_evidence():
    moving, fixed = np.random.default_rng(0).uniform(0, 300, (2, 700, 3))
    onto_six = ThinPlateSpline.fit(moving, fixed[moving[:, 0].astype(int) // 50], stiffness=1e-3)
    assert of_cells(moving, fixed, onto_six).evidence < 0


@pytest.mark.parametrize("seed", range(3))
def test_cells_that_a_shrunken_map_can_pile_onto_a_few_are_no_evidence(seed):
    moving, fixed = np.random.default_rng(seed).uniform(0, 400, (2, 400, 3))
    shrunken = Affine(np.diag([0.5, 0.2, 0.06]), np.array([100.0, 150, 190]))
    assert of_cells(moving, fixed, shrunken).evidence < evidence_needed(1e6)


def test_two_animals_with_the_same_curved_layers_are_no_match():
    size = np.random.default_rng(5056).uniform(160, 360)
    one, other = (
        simulate_pair(seed, size_um=size, fixed_size_um=0.9 * size) for seed in (5056, 5059)
    )
    with pytest.raises(NoMatchError):
        register(with_anatomy(one.moving, 15170), with_anatomy(other.fixed, 15170))


def test_more_tries_need_more_evidence():
    assert evidence_needed(1e6) - evidence_needed(1e4) == pytest.approx(np.log(100))


def test_blobs_count_alike_wherever_they_lie_on_the_grid_of_tiles():
    def evidence(offset_px):
        rng, marks = np.random.default_rng(0), np.zeros((156, 156))
        marks[17 + offset_px : 140 : 36, 17 + offset_px : 140 : 36] = 2000
        blobs = ndimage.gaussian_filter(marks, 2.0)
        moving, fixed = (Image(rng.normal(100, 3, blobs.shape) + blobs, (2.0, 2.0)) for _ in "mf")
        return of_images(moving, fixed, Affine.identity(2)).evidence

    in_the_middles, on_the_corners = evidence(0), evidence(6)
    assert in_the_middles > 20 and on_the_corners == pytest.approx(in_the_middles, rel=0.3)


def test_a_few_equal_blobs_that_agree_by_chance_are_no_match():
    rng = np.random.default_rng(6004)
    side, images = int(rng.uniform(200, 400) / 1.2), []
    for _ in range(2):
        marks = rng.random((side, side)) < rng.uniform(2e-4, 6e-4)
        blobs = ndimage.gaussian_filter(marks * 80.0 * 2 * np.pi * 3.3**2, 3.3)
        images.append(Image(blobs + rng.normal(100, 3, blobs.shape), (1.2, 1.2)))
    with pytest.raises(NoMatchError):
        register(*images)


def test_strangers_in_the_same_exact_sheets_gain_nothing_at_any_scatter():
    rng, odds = np.random.default_rng(0), []
    # At the smallest scatter, a few dozen chance hits make up the mean of one draw.
    for _ in range(6):
        moving, fixed = (
            np.c_[40.0 * rng.integers(0, 3, 6000), rng.uniform(0, 1260, (6000, 2))] for _ in "mf"
        )
        somata = Somata(moving, moving, fixed)
        still = np.zeros(somata.points.shape)
        odds.append(
            [one.odds(still, still + one.scatter_um**2).mean() for one in somata.variants()]
        )
    assert np.mean(odds, axis=0).max() < 1.3
