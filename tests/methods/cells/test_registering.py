"""Registering from cells: list to list, image to list, and a plane into a stack."""

from dataclasses import replace

import numpy as np
import pytest

from napari_neuroreg import InputError, Matches, NoMatchError, Progress, Settings, register
from napari_neuroreg.model import Cells, Segmentation
from napari_neuroreg.simulation import simulate_block
from napari_neuroreg.workflows.register.pipeline import unmatched
from tests.simulated.cell_lists import simulate_cell_lists, simulate_packing


def error_um(registration, truth, points):
    return np.median(np.linalg.norm(registration.transform(points) - truth(points), axis=1))


def test_two_lists_are_paired_at_a_random_pose(registered, lists, scores):
    found, wrong = scores(registered.cells, lists.partner, lists.fixed)
    assert registered.method == "cells"
    assert found > 0.95 and wrong < 0.04
    assert error_um(registered, lists.truth, lists.moving.centres) < 1


@pytest.mark.parametrize(
    ("seed", "unit", "offset"), [(2, 0.001, 0), (3, 37.0, 0), (4, 1.0, 50_000)]
)
def test_bare_positions_need_no_unit_or_origin(seed, unit, offset, scores, tmp_path):
    lists = simulate_cell_lists(seed, size_um=300)
    result = register(lists.moving.centres + offset, lists.fixed.centres * unit - offset)
    found, wrong = scores(result.cells, lists.partner, lists.fixed)
    assert found > 0.93 and wrong < 0.05
    assert any("pixel size" in warning for warning in result.warnings)
    assert result.quality.coverage > 0.9
    result.save(tmp_path)
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 10e6


def test_a_wrong_pixel_size_is_corrected(lists, from_lists, scores):
    result = from_lists(lists.moving, lists.fixed, moving_spacing=0.25)
    assert scores(result.cells, lists.partner, lists.fixed)[0] > 0.93
    assert result.moving.grid.spacing[0] == pytest.approx(0.85, abs=0.08)
    assert any("--moving-spacing" in warning for warning in result.warnings)


def test_few_labelled_cells_are_found_among_many(from_lists, scores):
    lists = simulate_cell_lists(6, size_um=400, missing=0.05)
    labelled = lists.fixed[np.arange(len(lists.fixed) // 4)]
    truth = np.where(lists.partner < len(labelled), lists.partner, -1)
    found, wrong = scores(from_lists(lists.moving, labelled).cells, truth, labelled)
    assert found > 0.85 and wrong < 0.1


def test_two_animals_are_no_match(from_lists):
    one, other = (simulate_cell_lists(seed, size_um=200) for seed in (6, 7))
    with pytest.raises(NoMatchError, match="living was not found in fixed") as raised:
        from_lists(one.moving, other.fixed)
    assert raised.value.method == "cells"


def test_two_unrelated_lattices_are_no_match(from_lists):
    one, other = (simulate_packing(seed, side=9)[0] for seed in (0, 1))
    with pytest.raises(NoMatchError):
        from_lists(one.moving, other.fixed)


@pytest.mark.parametrize("depth_um", [60, 200], ids=["by layers", "as an image"])
def test_a_plane_of_cells_is_found_in_a_stack(from_lists, scores, depth_um):
    lists = simulate_cell_lists(8, size_um=260, per_mm3=1.5e5, stack_um=depth_um)
    result = from_lists(lists.moving, lists.fixed, max_tilt_deg=5)
    found, wrong = scores(result.cells, lists.partner, lists.fixed)
    assert found > 0.93 and wrong < 0.04
    assert error_um(result, lists.truth, lists.moving.centres) < 2
    true_normal = np.cross(*lists.truth.affine.linear.T)
    assert abs(result.pose.normal @ true_normal) > 0.999 * np.linalg.norm(true_normal)


@pytest.mark.parametrize("listed", ["moving", "fixed"])
def test_an_image_is_registered_to_a_list(pair, listed, tmp_path):
    sides = {"moving": pair.moving, "fixed": pair.fixed, listed: getattr(pair, f"{listed}_cells")}
    result = register(sides["moving"], sides["fixed"], **{f"{listed}_spacing": 1})
    assert result.method == "cells"
    assert error_um(result, pair.truth, pair.moving_cells) < 1.5
    assert result.report()["cells"]["detected"] == [next(iter(set(sides) - {listed}))]
    result.save(tmp_path)
    assert (tmp_path / "warped.ome.tif").exists()


def test_two_images_give_the_table_for_the_users_cells(pair, scores):
    given = {
        f"{role}_cells": getattr(pair, role).grid.to_pixels(getattr(pair, f"{role}_cells"))
        for role in ("moving", "fixed")
    }
    result = register(pair.moving, pair.fixed, method="correlation", **given)
    truth = np.full(len(pair.moving_cells), -1)
    truth[pair.pairs[:, 0]] = pair.pairs[:, 1]
    found, wrong = scores(result.cells, truth, result.fixed.cells)
    assert found > 0.95 and wrong < 0.03


def test_cells_are_detected_in_a_volume():
    block = simulate_block(2, field_um=200, shape=(30, 170, 170), spacing=(2, 1.3, 1.3), tilt_deg=3)
    result = register(block.moving, block.fixed, method="cells", max_tilt_deg=5)
    cells = result.cells
    assert error_um(result, block.truth, block.moving_cells) < 3
    sure = cells.paired & (cells.probability > 0.9)
    own, other = (
        np.linalg.norm(found[sure, None] - true, axis=2).argmin(axis=1)
        for found, true in (
            (cells.moving.centres, block.moving_cells),
            (cells.fixed_centres, block.fixed_cells),
        )
    )
    # The detector also finds grazed cells, which the simulation does not list.
    listed = np.linalg.norm(cells.moving.centres[sure] - block.moving_cells[own], axis=1) < 3
    own, other = own[listed], other[listed]
    true_pairs = set(map(tuple, block.pairs.tolist()))
    assert len(own) > 0.4 * len(true_pairs)
    assert np.mean([pair in true_pairs for pair in zip(own, other, strict=True)]) > 0.9


def test_three_pairs_by_hand_seed_the_cells(lists, from_lists, scores):
    sides = Segmentation(lists.moving, "living"), Segmentation(lists.fixed, "fixed")
    blank = unmatched(*sides, Settings(1, 1), Progress())
    corners = np.array([[40.0, 40], [40, 260], [260, 150]])
    seed = blank.with_matches(Matches.placed(corners, lists.truth(corners) + 3))
    result = from_lists(lists.moving, lists.fixed, previous=seed)
    assert scores(result.cells, lists.partner, lists.fixed)[0] > 0.93


@pytest.mark.parametrize("size_um", [300, 800])
def test_pairs_by_hand_do_not_make_two_animals_match(from_lists, size_um):
    one, other = (simulate_cell_lists(seed, size_um=size_um) for seed in (6, 7))
    sides = Segmentation(one.moving, "living"), Segmentation(other.fixed, "fixed")
    corners = np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.5]]) * size_um
    seed = unmatched(*sides, Settings(1, 1), Progress())
    seed = seed.with_matches(Matches.placed(corners, other.truth(corners)))
    result = from_lists(one.moving, other.fixed, previous=seed)
    assert result.method == "manual" and len(result.matches) == 3
    assert (result.cells.probability[result.cells.paired] > 0.95).sum() <= 3


def test_the_same_seed_gives_the_same_table(registered, lists, from_lists):
    again = from_lists(lists.moving, lists.fixed)
    np.testing.assert_array_equal(again.cells.probability, registered.cells.probability)


def test_a_list_is_paired_with_itself(lists, from_lists):
    cells = from_lists(lists.moving, lists.moving).cells
    assert cells.fixed_ids == cells.moving_ids


def test_a_region_keeps_to_its_cells(lists, from_lists):
    result = from_lists(lists.moving, lists.fixed, region=((0, 260), (0, 1000)))
    assert result.cells.paired.sum() > 20
    assert np.nanmax(result.cells.fixed_centres[:, 0]) < 260


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "correlation"}, "holds only cells"),
        ({"moving_cells": np.zeros((9, 2))}, "nothing to go with"),
        ({"moving": np.arange(6.0).reshape(3, 2)}, "only 3 cells"),
        ({"moving": np.arange(30.0).reshape(10, 3), "candidate": 0}, "cannot place the sections"),
        ({"moving": np.full((9, 2), np.nan)}, "no number"),
        ({"moving": np.array([*np.ndindex(3, 3), (0, 1e6)])}, "the position of cell 9"),
        ({"region": ((9000, 9100), (0, 10))}, "within --region"),
    ],
)
def test_unusable_cells_name_the_cause(lists, change, message):
    with pytest.raises(InputError, match=message):
        register(**{"moving": lists.moving.centres, "fixed": lists.fixed.centres} | change)


@pytest.mark.parametrize(
    "points", [np.ones((9, 2)), np.arange(18.0).reshape(9, 2)], ids=["one spot", "one line"]
)
def test_degenerate_lists_are_no_match(points):
    with pytest.raises(NoMatchError):
        register(points, points)


def test_cells_of_another_image_are_refused(pair):
    with pytest.raises(InputError, match="lie outside two-photon"):
        register(pair.moving, pair.fixed, moving_cells=pair.moving_cells + 3000)
    drawn = replace(Segmentation(Cells.at([[5, 5]]), "masks"), shape=(64, 64))
    with pytest.raises(InputError, match=r"masks was drawn on an image of shape \(64, 64\)"):
        register(pair.moving, pair.fixed, fixed_cells=drawn)


@pytest.mark.parametrize(("name", "least"), [("cortex-rois", 0.95), ("mini2p-confocal", 0.95)])
def test_real_rois_alone(real_data, rows_of, name, least):
    result = register(*(real_data / name / f"{role}-RoiSet.zip" for role in ("moving", "fixed")))
    rows = rows_of(real_data / name / "reference.csv")
    own, other = (np.array([int(r[key]) for r in rows]) for key in ("moving_index", "fixed_index"))
    partner = result.cells.partner[own]
    assert (partner == other).mean() >= least
    assert ((partner != other) & (partner >= 0)).mean() <= 0.02
