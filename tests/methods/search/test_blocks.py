"""A volume that is searched block by block. The blocks are made small here."""

from dataclasses import replace

import numpy as np
import pytest

from napari_neuroreg import Cancelled, Image, Progress, register
from napari_neuroreg.methods.search import blocks
from napari_neuroreg.methods.search.blobs import volume_blobs
from napari_neuroreg.methods.search.index import VolumeIndex
from napari_neuroreg.model import Grid
from napari_neuroreg.simulation import simulate_block

from .test_in_volumes import counted, misses_um


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_MM3", 0.0025)


@pytest.mark.parametrize("seed", range(5))
def test_blocks_hold_each_voxel_once(seed):
    rng = np.random.default_rng(seed)
    grid = Grid(tuple(rng.integers(1, 40, 3)), tuple(rng.uniform(20, 200, 3)), (0, 0, 0))
    held = np.zeros(grid.shape, int)
    for block in blocks.blocks_of(grid):
        held[tuple(map(slice, *block))] += 1
    assert (held == 1).all()


def test_blocks_join_without_a_seam_and_are_read_once_when_needed(block_scene, monkeypatch):
    volume, progress = block_scene.fixed, Progress()
    whole = np.asarray(VolumeIndex(volume).contrast(progress).data)
    blobs = volume_blobs(volume, progress)
    monkeypatch.setattr(blocks, "BLOCK_MM3", 0.0025)
    data, reads = counted(volume.data)
    index = VolumeIndex(replace(volume, data=data))
    contrast = index.contrast(progress).data
    np.asarray(contrast[:5, :5, :5])
    assert len(reads) == 1 < len(index.blocks)
    joined = np.asarray(contrast)
    assert np.percentile(np.abs(joined - whole), 99) < 0.1
    np.testing.assert_array_equal(np.asarray(contrast[1::3, 20::2, ::5]), joined[1::3, 20::2, ::5])
    assert len(reads) == len(index.blocks)

    apart = np.linalg.norm(blobs[:, None] - volume_blobs(volume, progress), axis=2)
    assert np.mean(apart.min(axis=1) < 3) > 0.8
    assert np.mean(apart.min(axis=0) < 3) > 0.8


def test_tissue_comes_before_noise_and_a_blank_block_is_left_out(block_scene, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_MM3", 0.008)
    tissue = block_scene.fixed.data
    noise = np.random.default_rng(0).poisson(tissue.mean(), tissue.shape).astype(tissue.dtype)
    data = np.concatenate([0 * tissue, noise, tissue], axis=2)
    assert VolumeIndex(Image(data, block_scene.fixed.spacing)).likeliest(Progress()) == [2, 1]


def test_a_field_across_several_blocks_is_found(block_scene, small_blocks):
    result = register(block_scene.moving, block_scene.fixed, method="correlation")
    depth, across = misses_um(block_scene, result)
    assert depth < 2
    assert across < 1
    assert len(result.places) == 1


def test_the_search_ends_at_the_block_that_holds_the_field(block_scene, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_MM3", 0.008)
    tissue, searched = block_scene.fixed.data, []
    noise = np.random.default_rng(0).poisson(tissue.mean(), tissue.shape).astype(tissue.dtype)
    volume = Image(np.concatenate([tissue, noise, noise], axis=2), block_scene.fixed.spacing)

    def engine(works):
        for work, progress in works:
            searched.append(work)
            yield work(progress)

    with blocks.blocks_on(engine):
        result = register(block_scene.moving, volume, method="correlation")
    assert misses_um(block_scene, result)[1] < 1
    assert len(searched) == 1


def test_reading_the_blocks_is_reported_and_can_be_cancelled(block_scene, small_blocks):
    fractions = []

    def report(step, fraction):
        fractions.append(fraction)
        if fraction >= 0.5:
            progress.cancel()

    progress = Progress(report)
    with pytest.raises(Cancelled):
        VolumeIndex(block_scene.fixed).likeliest(progress)
    assert fractions == sorted(fractions)
    assert 0.5 <= fractions[-1] < 1


def test_a_small_sparse_field_is_found_by_its_dendrites():
    """Its few somata give it an evidence of 6, where 16 is needed."""
    scene = simulate_block(
        101,
        "sparse",
        field_um=175,
        shape=(64, 320, 320),
        spacing=(2.5, 1.2, 1.2),
        appearance="hard",
    )
    result = register(scene.moving, scene.fixed, method="correlation")
    points = scene.moving.grid.lattice()
    assert np.median(np.linalg.norm(result.transform(points) - scene.truth(points), axis=1)) < 5
