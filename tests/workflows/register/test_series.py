"""Placing separately mounted sections by their cells."""

import numpy as np
import pandas as pd
import pytest

from napari_neuroreg import NoMatchError, register
from napari_neuroreg.simulation import simulate_experiment

LISTS = {"sections": 6, "images": False}


@pytest.fixture(scope="module")
def scene():
    return simulate_experiment(3, lost=[4], face_down=[2, 5], **LISTS)


def registered(scene, folder, sections=None, **options):
    pd.DataFrame(scene.moving_table()).to_csv(folder / "planes.csv", index=False)
    table = pd.DataFrame(scene.fixed_table()) if sections is None else sections
    table.to_csv(folder / "sections.csv", index=False)
    result = register(
        folder / "planes.csv",
        folder / "sections.csv",
        moving_spacing=(scene.plane_step_um, 1, 1),
        section_um=scene.section_um,
        **options,
    )
    result.save(folder / "result")
    return result, pd.read_csv(folder / "result" / "cells.csv", index_col="moving_id")


def found(scene, rows, sections=None):
    """The share of the true pairs, in these sections, that are the best answer."""
    pairs = scene.pairs
    if sections is not None:
        pairs = pairs[np.isin(scene.fixed_sections[pairs[:, 1]], sections)]
    return np.mean(rows.fixed_id[pairs[:, 0]].to_numpy() == pairs[:, 1])


def test_each_section_is_placed_and_the_cells_of_a_lost_one_are_unknown(scene, tmp_path):
    result, rows = registered(scene, tmp_path)
    assert found(scene, rows) > 0.9
    truth, paired = dict(scene.pairs.tolist()), rows[rows.verdict == "paired"]
    assert np.mean([truth.get(m) == f for m, f in paired.fixed_id.items()]) > 0.97
    assert np.mean(rows.verdict[np.flatnonzero(scene.unseen)] == "unknown") > 0.85
    signs = {
        part.number: np.sign(np.linalg.det(part.pose.jacobian(np.zeros(2))))
        for part in result.fixed.parts
        if part.found
    }
    assert signs[2] == signs[5] == -signs[3]


def test_swapped_sections_and_one_from_another_animal_are_named(scene, tmp_path):
    table = pd.DataFrame(scene.fixed_table())
    other = pd.DataFrame(simulate_experiment(5, lost=[], **LISTS).fixed_table())
    other = other[other.section == 5].assign(id=lambda rows: rows.id + 10_000)
    table = pd.concat([table[table.section != 5].replace({"section": {1: 2, 2: 1}}), other])
    result, rows = registered(scene, tmp_path, table)
    assert found(scene, rows, [1, 2, 3]) > 0.9
    said = " ".join(result.warnings)
    assert "No place was found for section 5" in said and "order 2, 1, 3" in said
    assert not (rows.fixed_id >= 10_000).any() and result.quality.grade == "partial"
    there = scene.pairs[scene.fixed_sections[scene.pairs[:, 1]] == 5, 0]
    assert np.mean(rows.verdict[there] == "unknown") > 0.85


def test_a_section_that_a_person_placed_needs_no_search(scene, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_neuroreg.workflows.register.first_section._BUDGET", 0.0)
    with pytest.raises(NoMatchError, match="no section of sections"):
        registered(scene, tmp_path)
    own, other = scene.pairs[scene.fixed_sections[scene.pairs[:, 1]] == 3][::8].T
    start = (
        np.c_[scene.moving_planes[own], scene.moving_cells[own]],
        np.c_[scene.fixed_sections[other], scene.fixed_cells[other]],
    )
    result, rows = registered(scene, tmp_path, start=start)
    assert result.placed_by == "alignment" and found(scene, rows) > 0.9


def test_the_field_is_found_at_the_far_end_of_a_long_series(scene, tmp_path):
    table = pd.DataFrame(scene.fixed_table())
    rng, one = np.random.default_rng(0), table[table.section == 1]
    others = [
        one.assign(id=one.id + 10_000 * n, section=n, x_um=rng.permutation(one.x_um.to_numpy()))
        for n in range(7, 25)
    ]
    _, rows = registered(scene, tmp_path, pd.concat([table, *others]))
    assert found(scene, rows) > 0.9


def test_a_stack_and_one_section_that_is_cut_across_it():
    rng = np.random.default_rng(0)
    living = rng.uniform(0, 350, (900, 3))
    rows = np.flatnonzero(np.abs(living[:, 1] - 150 - 0.1 * living[:, 2]) < 11)
    section = 0.88 * living[rows][:, [2, 0]] + rng.normal(0, 0.8, (len(rows), 2))
    cells = register(
        living, section, moving_spacing=(1, 1, 1), fixed_spacing=1, search_axis="y"
    ).cells
    assert np.mean(cells.partner[rows] == np.arange(len(rows))) > 0.9
    assert np.mean(np.delete(cells.verdict, rows) == "unknown") > 0.98


def test_thin_stacks_are_turned_the_right_way_up(tmp_path):
    options = LISTS | {"sections": 3, "section_um": 40.0}
    scene = simulate_experiment(4, lost=[], face_down=[3], thin_stacks=True, **options)
    result, rows = registered(scene, tmp_path)
    assert found(scene, rows) > 0.9
    scales = [part.depth_scale for part in result.fixed.parts]
    assert scales == pytest.approx([1, 1, -1], abs=0.35)


def test_a_section_with_few_recorded_cells_is_placed_by_the_somata_that_were_cut(tmp_path):
    scene = simulate_experiment(3, lost=[], face_down=[5], **LISTS)
    table, rng = pd.DataFrame(scene.fixed_table()), np.random.default_rng(0)
    fourth, fifth = scene.parts[3:5]
    shared = scene.pairs[scene.fixed_sections[scene.pairs[:, 1]] == 5]
    table = table.drop(shared[8:, 1])
    cut = table[table.section == 5].sample(frac=0.4, random_state=0)
    halves = fourth.pose.inverse(fifth.pose(cut[["y_um", "x_um"]].to_numpy()))
    cut[["y_um", "x_um"]] = rng.normal(halves, 0.7)
    table = pd.concat([table[table.section < 6], cut.assign(id=cut.id + 10_000, section=4)])
    result, rows = registered(scene, tmp_path, table)
    assert all(part.found for part in result.fixed.parts)
    assert np.mean(rows.fixed_id[shared[:8, 0]].to_numpy() % 10_000 == shared[:8, 1]) > 0.6


def test_one_flat_section_keeps_its_thickness_in_the_stack(tmp_path):
    rng = np.random.default_rng(0)
    living = rng.uniform(0, (200, 400, 400), (5000, 3))
    bent = living[:, 0] - 100 - 10 * np.sin(living[:, 1] / 60) - 0.1 * (living[:, 2] - 200)
    recorded, cut = np.flatnonzero(rng.random(5000) < 0.5), np.flatnonzero(np.abs(bent) < 11)
    moving, fixed = rng.normal(living[recorded], 0.7), rng.normal(0.9 * living[cut, 1:], 0.7)
    result = register(moving, fixed, moving_spacing=(1, 1, 1), fixed_spacing=1)
    _, own, partners = np.intersect1d(recorded, cut, return_indices=True)
    assert np.mean(result.cells.partner[own] == partners) > 0.85
    depths = (result.transform(moving[own] + (step, 0, 0))[:, 0] for step in (5, -5))
    assert np.abs(np.subtract(*depths)).mean() / 10 == pytest.approx(0.9, abs=0.15)


def test_planes_with_a_thin_focus_keep_their_spacing_among_flat_sections(tmp_path):
    scene = simulate_experiment(112, images=False)
    result, _ = registered(scene, tmp_path)
    ends = result.transform(np.array([[0.0, 200, 200], [120.0, 200, 200]]))
    true = scene.truth.carry(np.array([[0.0, 200, 200], [120.0, 200, 200]]))
    assert np.ptp(ends[:, 0]) == pytest.approx(np.ptp(true[:, 0]), abs=5)
