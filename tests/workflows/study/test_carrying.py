"""Points and images along the chain of warps."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg import InputError, Study, link
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import Image

from ...cli.test_commands import neuroreg
from .laboratory import DAY1, DAY2, DAY3, ROUND, STACK

POINTS = np.random.default_rng(0).uniform(40, 135, (30, 2))


def test_points_land_where_they_should_and_the_error_adds_up(lab, study):
    errors = []
    for target in (DAY2, DAY3, STACK, ROUND):
        miss = study.map_points(POINTS, DAY1, target) - lab.true_pixels(POINTS, DAY1, target)
        # The days differ in depth, which no registration of two planes can tell.
        across_um = (miss * lab.datasets[target].grid.spacing)[:, -2:]
        assert np.median(np.linalg.norm(across_um, axis=1)) < 2
        errors.append(np.median(study.expected_error_um(POINTS, DAY1, target)))
    assert errors[0] < errors[1] < errors[2]
    there = study.map_points(POINTS, DAY1, DAY2)
    steps = study.expected_error_um(POINTS, DAY1, DAY2), study.expected_error_um(there, DAY2, DAY3)
    assert study.expected_error_um(POINTS, DAY1, DAY3) == pytest.approx(np.hypot(*steps), rel=0.05)
    assert study.expected_error_um([[-900, 0]], DAY1, DAY3) == np.inf


@given(st.tuples(st.floats(20, 150), st.floats(20, 150)), st.sampled_from([DAY1, DAY3, ROUND]))
def test_there_and_back(study, pixel, target):
    there = study.map_points([pixel], DAY1, target)
    assert study.map_points(there, target, DAY1)[0] == pytest.approx(pixel, abs=1e-3)


def test_an_image_goes_any_way_with_one_resampling(lab, study):
    day = lab.datasets[DAY1].grid
    pixels = np.moveaxis(np.indices(day.shape), 0, -1)
    # The warped coordinates are the map itself, so any blur or shift would show.
    warped = study.warp(np.moveaxis(pixels, -1, 0).astype("f4"), DAY1, DAY3)
    at = np.rint(study.map_points(POINTS, DAY1, DAY3)).astype(int)
    assert np.abs(warped[:, *at.T].T - study.map_points(at, DAY3, DAY1)).max() < 0.05

    seen = study.warp(lab.folder / ROUND, ROUND, DAY1)
    at = POINTS.astype(int)
    exact = sample(Image(lab.stained[0], (1, 1, 1)), study.map_points(at, DAY1, ROUND))
    assert seen.ndim == 3 and len(seen) == 2 and np.abs(seen[0, *at.T] - exact).max() < 30

    sheet = study.warp(np.full(day.shape, 7, np.uint8), DAY1, ROUND, labels=True)
    at = np.rint(study.map_points(POINTS, DAY1, ROUND)).astype(int)
    assert (sheet[*at.T] == 7).all() and (sheet > 0).sum(axis=0).max() <= 2
    with pytest.raises(InputError, match="has the shape"):
        study.warp(np.ones((9, 9, 9)), ROUND, DAY1)


def test_the_commands_take_a_study(lab, tmp_path):
    folder, out = tmp_path / "study", tmp_path / "out.csv"
    link(lab.results()[:2], folder)
    route = "--from", DAY1, "--to", DAY3
    assert neuroreg("map-points", folder, lab.folder / DAY1, *route, "--out", out).exit_code == 0
    given_, mapped = pd.read_csv(lab.folder / DAY1), pd.read_csv(out)
    assert list(mapped) == ["id", "y", "x", "expected_error_um"]
    exact = Study.load(folder).map_points(given_[["y", "x"]], DAY1, DAY3)
    assert mapped[["y", "x"]].to_numpy() == pytest.approx(exact)
    tifffile.imwrite(tmp_path / "day.tif", np.ones(lab.datasets[DAY1].grid.shape, np.uint8))
    run = neuroreg("warp", folder, tmp_path / "day.tif", *route, "--out", tmp_path / "out.tif")
    assert run.exit_code == 0 and tifffile.imread(tmp_path / "out.tif").mean() > 0.7
    for words, cause in (
        ((folder, out, "--out", tmp_path / "x.csv"), "Give --from and --to, from: day1.csv"),
        ((folder, out, *route, "--out", lab.folder / DAY2), "input"),
        ((folder, out, *route, "--out", folder / "study.json"), "input"),
        ((lab.results()[0], out, *route, "--out", tmp_path / "x.csv"), "no linked study"),
    ):
        run = neuroreg("map-points", *words)
        assert run.exit_code == 2 and cause in run.stderr
