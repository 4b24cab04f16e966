"""The suite runs on one thread, so these tests ask for more."""

import threading
import time

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from napari_neuroreg import Cancelled, NoMatchError, Progress, register
from napari_neuroreg.model.cores import ahead, all_cores, beside, limited_to, spread
from napari_neuroreg.simulation import simulate_pair


@pytest.fixture(params=[1, 3])
def cores(request):
    with limited_to(request.param):
        yield request.param


def until_stopped(progress):
    for _ in range(2000):
        progress.check()
        time.sleep(0.01)
    raise AssertionError("Nothing stopped this.")


def test_results_come_in_order_from_as_many_threads_as_there_are_cores(cores):
    together, threads = threading.Barrier(cores, timeout=20), set()

    def work(item):
        together.wait()
        threads.add(threading.get_ident())
        return 2 * item

    assert spread(work, range(6)) == [0, 2, 4, 6, 8, 10]
    assert len(threads) == cores
    assert spread(work, []) == []


@pytest.mark.parametrize("failing", [0, 1, 5])
def test_an_error_in_any_item_is_raised_and_leaves_no_thread(cores, failing):
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        spread(lambda item: 1 / (item - failing), range(6))
    assert set(threading.enumerate()) <= before


def test_only_the_calling_thread_reports_and_times_steps(cores):
    reporters = set()
    progress = Progress(lambda *_: reporters.add(threading.get_ident()))

    def work():
        with progress.step("aside"):
            progress.warn("Heard.")

    with progress.step("main"), beside(work) as done:
        done()
    assert reporters == {threading.get_ident()}
    assert set(progress.seconds) == ({"main"} if cores > 1 else {"main", "aside"})
    assert progress.warnings == ["Heard."]


def test_a_cancel_reaches_every_thread(cores):
    progress = Progress()
    threading.Timer(0.05, progress.cancel).start()
    with pytest.raises(Cancelled):
        spread(until_stopped, [progress] * 3)


def test_work_that_is_no_longer_wanted_is_stopped_and_the_job_goes_on():
    progress, begun = Progress(), threading.Event()
    with limited_to(2), beside(lambda: begun.set() or until_stopped(progress)) as result:
        assert begun.wait(20)
    with pytest.raises(Cancelled):
        result()
    progress.check()


def test_an_error_in_an_item_made_ahead_counts_only_if_that_item_is_taken(cores):
    with ahead((6 // n for n in (3, 2, 0)), 3) as items:
        assert [next(items), next(items)] == [2, 3]
    with ahead((6 // n for n in (3, 2, 0)), 3) as items, pytest.raises(ZeroDivisionError):
        list(items)
    with ahead(iter(range(9)), 2) as items:
        assert list(items) == list(range(9))


def test_a_job_divides_the_threads_of_torch_and_numpy_and_gives_them_back():
    def numpy_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before = torch.get_num_threads()
    torch.set_num_threads(4)
    try:
        with threadpool_limits(2, "blas"):
            outside = numpy_threads()
            with all_cores():
                assert spread(lambda _: torch.get_num_threads(), range(2)) == [2, 2]
                assert numpy_threads() <= {1}
            assert (torch.get_num_threads(), numpy_threads()) == (4, outside)
    finally:
        torch.set_num_threads(before)


def test_a_plane_is_registered_alike_on_any_number_of_cores(plane_scene):
    alone = register(plane_scene.moving, plane_scene.fixed)
    with limited_to(3):
        shared = register(plane_scene.moving, plane_scene.fixed)
    assert shared.matches.fixed == pytest.approx(alone.matches.fixed, abs=1e-3)
    assert list(shared.cells.fixed_ids) == list(alone.cells.fixed_ids)


@pytest.mark.parametrize("kind", ["block", "stack"])
def test_so_is_a_volume(request, kind):
    scene, alone = (request.getfixturevalue(f"{kind}_{part}") for part in ("scene", "result"))
    with limited_to(3):
        shared = register(scene.moving, scene.fixed, alone.settings)
    assert shared.matches.fixed == pytest.approx(alone.matches.fixed, abs=1e-3)
    assert list(shared.cells.fixed_ids) == list(alone.cells.fixed_ids)


def test_looking_ahead_changes_no_refusal_and_shows_its_progress():
    moving, fixed = simulate_pair(1, size_um=95).moving, simulate_pair(2, size_um=95).fixed
    refusals, shown = [], []
    for cores in (1, 2):
        shown.clear()
        with limited_to(cores), pytest.raises(NoMatchError) as caught:
            register(moving, fixed, progress=lambda *report: shown.append(report))
        refusals.append(
            (str(caught.value), [c.pose.shift.tolist() for c in caught.value.candidates])
        )
    assert refusals[0] == refusals[1]
    shares = [share for step, share in shown if step == "locate"]
    assert len(set(shares)) > 10
    assert (np.diff(shares) >= 0).all()
