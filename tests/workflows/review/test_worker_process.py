import os
import threading
import time

import numpy as np
import pytest

from napari_neuroreg.io.arrays.lazy import LazyArray
from napari_neuroreg.model import Cancelled, InputError, NoMatchError, Progress
from napari_neuroreg.workflows.review.worker_process import call_in_process


def test_a_lazy_array_is_read_by_the_caller_and_comes_back_lazy():
    values, boxes, lock = np.arange(24).reshape(4, 6), [], threading.Lock()

    def read(box):
        # As an open file does, the lock keeps the array from being pickled.
        with lock:
            boxes.append(box)
            return values[box]

    lazy, steps = LazyArray(read, values.shape, values.dtype), []

    def work(progress):
        print("noise on the standard output")
        with progress.step("sum"):
            return os.getpid(), np.asarray(lazy[1]).sum(), lazy[2:]

    process, total, part = call_in_process(work, Progress(lambda step, _: steps.append(step)))
    assert process != os.getpid() and total == values[1].sum() and "sum" in steps
    assert len(boxes) == 1 and np.array_equal(part, values[2:])


def test_errors_come_back_whole_and_a_death_or_a_cancel_is_survived():
    def refuse(_):
        raise NoMatchError("No match.", 2.5)

    with pytest.raises(NoMatchError) as caught:
        call_in_process(refuse, Progress())
    assert caught.value.significance == 2.5
    progress = Progress()
    threading.Timer(0.2, progress.cancel).start()
    with pytest.raises(Cancelled):
        call_in_process(lambda _: time.sleep(600), progress)
    with pytest.raises(InputError, match="without an answer"):
        call_in_process(lambda _: os._exit(9), Progress())


@pytest.mark.parametrize("failure", [OSError(22, "Gone"), BrokenPipeError(32, "Gone")])
def test_a_drive_that_fails_under_a_layer_is_not_taken_for_lack_of_memory(failure):
    def read(box):
        raise failure

    lazy = LazyArray(read, (4, 6), float)
    with pytest.raises(InputError, match=r"cannot be read \(.*Gone"):
        call_in_process(lambda _: np.asarray(lazy), Progress())
