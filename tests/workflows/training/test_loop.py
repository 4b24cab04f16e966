from pathlib import Path

import psutil
import pytest
import torch
from torch import nn

from napari_neuroreg import Cancelled, Progress
from napari_neuroreg.workflows.training.loop import Schedule, optimise


@pytest.mark.skipif(not hasattr(psutil.Process, "memory_maps"), reason="cannot list mapped files")
def test_a_resumed_run_keeps_no_hold_on_its_state_file(tmp_path):
    """Windows cannot replace a file that is open or mapped, and the next save replaces this one."""
    process, held = psutil.Process(), []

    def train(stop_after):
        network, progress = nn.Linear(16, 16, device="cpu"), Progress()
        for weight in network.parameters():
            nn.init.constant_(weight, 0.1)

        def loss(_):
            files = (Path(file.path) for file in (*process.memory_maps(), *process.open_files()))
            held.append([file for file in files if file.name.startswith("state-")])
            if len(held) == stop_after:
                progress.cancel()
            return network(torch.eye(16, device="cpu")).square().mean()

        optimise(network, loss, Schedule(steps=4, rate=0.01, seed=0), tmp_path, progress)

    with pytest.raises(Cancelled):
        train(stop_after=2)
    train(stop_after=None)
    # Four steps in all, so the second run took up the state of the first.
    assert held == [[]] * 4
