import numpy as np
import pytest

from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.methods.search.clouds import Cloud
from napari_neuroreg.methods.search.growth import grow
from napari_neuroreg.model import Matches, Progress


def grown(moving, fixed, linear):
    """From the eight cells in the middle, each paired with the fixed cell nearest to its place."""
    source, target = Cloud(moving), Cloud(fixed)
    middle = moving.mean(axis=0)
    guess = Affine(linear, fixed.mean(axis=0) - linear @ middle)
    own = moving[source.tree.query(middle, 8)[1]]
    seeds = Matches.proposed(own, fixed[target.rows(guess(own))])
    return grow(source, target, guess, seeds, Progress())


@pytest.mark.parametrize("seed", range(8))
def test_a_squeezed_start_does_not_pile_the_cells_on_a_few_strangers(seed):
    moving, fixed = np.random.default_rng(seed).uniform(0, 300, (2, 900, 3))
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    growth = grown(moving, fixed, np.diag([0.2, 0.7, 0.9])[[1, 0, 2]] @ turn)
    assert len(growth.pairs) <= 3 * len(np.unique(growth.pairs.fixed, axis=0))
    assert growth.log_odds < 100


def test_a_growth_follows_a_bend_and_pairs_each_cell_with_its_own():
    rng = np.random.default_rng(0)
    moving = rng.uniform(0, 300, (900, 3))
    straight = moving - moving.mean(axis=0)
    fixed = 0.9 * moving + 4e-4 * np.roll(straight, 1, axis=1) ** 2 + rng.normal(0, 1, moving.shape)
    pairs = grown(moving, fixed, 0.9 * np.eye(3)).pairs
    right = Cloud(moving).rows(pairs.moving) == Cloud(fixed).rows(pairs.fixed)
    assert right.sum() > 0.95 * len(moving)
