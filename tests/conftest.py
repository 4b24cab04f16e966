import os
from pathlib import Path

import pytest
from hypothesis import settings

from napari_neuroreg import register
from napari_neuroreg.model import Grid
from napari_neuroreg.simulation import simulate_block, simulate_pair
from tests.remembering import remembered
from tests.simulated.stacks import simulate_stacks

# The answers that tests expect are the CPU's, and GitHub's Macs list a GPU that does not work.
os.environ["NEUROREG_CPU_ONLY"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


#: The folders that take more than a few seconds, the longest first.
SLOW = (
    *("widgets", "tracing", "result", "brains", "search", "tests", "evidence", "batch", "cells"),
    *("training", "stacks", "cli", "matching", "workflows", "study", "register", "model", "deform"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A folder's tests stay in one process: they share slow fixtures, or the screen.

    The longest folders go first, so that no process is left to finish one of them alone.
    """
    order = {folder: rank for rank, folder in enumerate(SLOW)}
    items.sort(key=lambda item: order.get(item.path.parent.name, len(order)))
    for item in items:
        folder = item.path.parent.name
        item.add_marker(pytest.mark.xdist_group(folder))


@pytest.fixture(scope="session")
def known_results():
    return {}


@pytest.fixture(scope="module")
def shared_overlays(known_results):
    """Each side of an overlay is evened out only once, however often a result is saved."""
    from napari_neuroreg.result.core import overlay

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(overlay, "evened", remembered(overlay.evened, known_results))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which are not part of the project."""
    folder = Path(os.environ.get("NEUROREG_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set NEUROREG_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def plane_scene():
    """A small field and its slab: turned, mirrored, shrunk and bent."""
    return simulate_pair(11, size_um=240, rotation_deg=70, mirror=True, scale=0.85)


@pytest.fixture(scope="session")
def plane_result(plane_scene):
    return register(plane_scene.moving, plane_scene.fixed, method="correlation")


@pytest.fixture(scope="session")
def block_scene():
    """A small field that lies tilted and curved in a block."""
    return simulate_block(
        5, field_um=240, shape=(50, 250, 260), spacing=(2.0, 1.1, 1.1), tilt_deg=12, missing=0.2
    )


@pytest.fixture(scope="session")
def block_result(block_scene):
    return register(block_scene.moving, block_scene.fixed, method="correlation")


@pytest.fixture(scope="session")
def stack_scene():
    """A small stack and a block of the same tissue: turned in space, mirrored, shrunk and bent."""
    origin = (0.0, 0.0, 0.0)
    moving, fixed = (
        Grid((28, 70, 80), (3, 2, 2), origin),
        Grid((56, 84, 90), (2.5, 1.8, 1.8), origin),
    )
    return simulate_stacks(0, moving=moving, fixed=fixed, mirror=True)


@pytest.fixture(scope="session")
def stack_result(stack_scene):
    return register(stack_scene.moving, stack_scene.fixed)
