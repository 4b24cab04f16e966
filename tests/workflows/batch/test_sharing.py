"""The blocks of one job on the other workers of a cluster."""

import threading
from functools import partial

from distributed import Client, LocalCluster, get_worker

from napari_neuroreg import Progress, Registration
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.methods.search import blocks
from napari_neuroreg.workflows.batch.batch import run_batch
from napari_neuroreg.workflows.batch.sharing import cluster_engine

from ...methods.search.test_in_volumes import misses_um
from .test_workers import THREADS

#: The workers are threads of this process, so they all see these.
BEGUN, RELEASED = threading.Event(), threading.Event()


def block(number, progress):
    threading.Event().wait(0.2)
    return number, get_worker().address


def job():
    with blocks.blocks_on(cluster_engine()):
        return list(blocks.in_turn(partial(partial, block), range(6), Progress()))


def another_site():
    BEGUN.set()
    RELEASED.wait(60)


def test_idle_workers_take_blocks_and_busy_ones_are_not_waited_for():
    assert cluster_engine() is None
    with LocalCluster(n_workers=2, **THREADS) as cluster, Client(cluster) as client:
        own, other = client.nthreads()
        numbers, workers = zip(*client.submit(job, workers=own, pure=False).result(), strict=True)
        assert numbers == tuple(range(6))
        assert set(workers) == {own, other}

        busy = client.submit(another_site, workers=other)
        assert BEGUN.wait(60)
        alone = client.submit(job, workers=own, pure=False).result()
        assert not busy.done()
        RELEASED.set()
        assert alone == [(number, own) for number in range(6)]


def test_a_site_is_found_in_blocks_on_a_cluster(block_scene, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_MM3", 0.004)
    write_image(tmp_path / "field.tif", block_scene.moving)
    write_image(tmp_path / "block.tif", block_scene.fixed)
    table = tmp_path / "sites.csv"
    table.write_text("site,moving,fixed,method\na,field.tif,block.tif,correlation")
    with LocalCluster(n_workers=2, **THREADS) as cluster:
        [site] = run_batch(table, tmp_path / "out", Progress(), cluster.scheduler_address)
    assert site.status == "registered"
    result = Registration.load(tmp_path / "out" / "sites" / "a")
    assert misses_um(block_scene, result)[1] < 1
    assert "index volume" not in result.seconds
