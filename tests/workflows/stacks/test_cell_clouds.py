"""Two lists of cells in 3D."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_neuroreg import InputError, Matches, NoMatchError, Progress, Registration, register
from napari_neuroreg.model import Settings
from napari_neuroreg.result.files.exports import export
from napari_neuroreg.workflows.register.pipeline import unmatched
from tests.simulated.stacks import random_turn

IN_UM = {"moving_spacing": (1, 1, 1), "fixed_spacing": (1, 1, 1)}
SAMPLE = Path(__file__).parent / "data" / "stack-v1"


def clouds(seed, mirror, count=250, scale=1.0):
    """Moving rows from 50 on are the fixed rows from 0 on."""
    rng = np.random.default_rng(seed)
    living = rng.uniform(0, 250, (count + 50, 3))
    bent = living + 5 * np.sin(living[:, ::-1] / 70) + rng.normal(0, 1, living.shape)
    fixed = scale * (bent * (1.04, 0.9, 0.84))[50:] @ random_turn(rng, mirror).T
    return living[:count], fixed - fixed.min(axis=0)


def scores(result, truth):
    partner = result.cells.partner
    right = ((partner == truth) & (truth >= 0)).sum()
    return right / (partner >= 0).sum(), right / (truth >= 0).sum()


@pytest.mark.parametrize(("seed", "mirror"), [(0, False), (1, True)])
def test_unevenly_shrunk_cells_are_paired_at_any_turn(seed, mirror):
    result = register(*clouds(seed, mirror), **IN_UM)
    assert min(scores(result, np.arange(250) - 50)) > 0.95
    assert result.method == "rotation-set" and result.pose.mirrored == mirror
    assert result.rotation_set.proved and result.rotation_set.pairs >= 10
    assert result.pose.stretches == pytest.approx((1.04, 0.9, 0.84), abs=0.06)


def test_lists_in_unknown_and_different_units(tmp_path):
    result = register(*clouds(2, True, scale=3.0))
    assert min(scores(result, np.arange(250) - 50)) > 0.9
    assert any("states a pixel size" in warning for warning in result.warnings)
    export(result, "report", tmp_path / "report.html")
    assert '<g fill="#fff"><rect' not in (tmp_path / "report.html").read_text("utf-8")


def test_the_real_cells_of_two_photon_and_electron_microscopy(real_data):
    table = np.loadtxt(real_data / "two-photon-em" / "reference.csv", delimiter=",", skiprows=1)
    rng = np.random.default_rng(7)
    own, other = (rng.permutation(len(table))[:942] for _ in range(2))
    truth = np.array([next(iter(np.flatnonzero(other == row)), -1) for row in own])
    result = register(table[own, :3], table[other, 3:] @ random_turn(rng, True).T, **IN_UM)
    precision, recall = scores(result, truth)
    assert precision > 0.95 and recall > 0.85


@pytest.mark.parametrize("count", [12, 60])
def test_unrelated_cells_are_no_match(count):
    moving, fixed = np.random.default_rng(count).uniform(0, 150, (2, count, 3))
    with pytest.raises(NoMatchError, match=f"{count} and {count} cells") as caught:
        register(moving, fixed, **IN_UM)
    assert caught.value.method == "rotation-set"


def test_four_pairs_by_hand_replace_the_search_and_wrong_ones_gain_nothing():
    moving, fixed = clouds(3, True)
    empty = unmatched(moving, fixed, Settings(**IN_UM), Progress())
    rows = 50 + np.array([np.argmax(moving[50:] @ way) for way in [*np.eye(3), -np.ones(3)]])
    seed = empty.with_matches(Matches.placed(moving[rows], fixed[rows - 50]))
    result = register(moving, fixed, previous=seed, **IN_UM)
    assert result.rotation_set is None and result.matches.manual.sum() == 4
    assert min(scores(result, np.arange(250) - 50)) > 0.95
    wrong = empty.with_matches(replace(seed.matches, fixed=fixed[rows - 49]))
    result = register(moving, fixed, previous=wrong, **IN_UM)
    assert len(result.matches) == 4 and "better than chance" in result.warnings[0]


@pytest.mark.parametrize(
    ("flat", "options", "message"),
    [
        (1, {"method": "learned"}, "are placed by their cells"),
        (0, {"method": "rotation-set"}, "registers a stack to a volume"),
        (None, {"method": "learned"}, "matches a plane"),
        (None, {"place": 1}, "a stack has only one"),
        (None, {"rotation_set_seconds": -1}, "--rotation-set-seconds"),
    ],
)
def test_what_cannot_work_is_named(flat, options, message):
    sides = [side[:, 1:] if n == flat else side for n, side in enumerate(clouds(0, False))]
    with pytest.raises(InputError, match=message):
        register(*sides, **options)


def test_the_saved_sample_maps_as_it_did(tmp_path):
    result, expected = Registration.load(SAMPLE), json.loads((SAMPLE / "expected.json").read_text())
    np.testing.assert_allclose(result.map_points(expected["moving"]), expected["fixed"], atol=1e-6)
    assert result.rotation_set.proved and list(result.cells.fixed_ids) == expected["partners"]
    saved = json.loads((SAMPLE / "registration.json").read_text())
    saved["fit"]["velocity"].pop()
    (tmp_path / "registration.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="damaged"):
        Registration.load(tmp_path)
