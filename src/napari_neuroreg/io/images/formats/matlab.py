"""The mean image in Suite2p's `Fall.mat`.

The file states no pixel size.
"""

from pathlib import Path

from ....model import InputError, Recording
from ..summaries import suite2p_image


def read_matlab(path: Path) -> Recording:
    """Only `ops` is read, and not the traces."""
    # pymatreader is slow to import.
    from pymatreader import read_mat

    options = read_mat(path, variable_names=["ops"]).get("ops")
    recording = suite2p_image(options, "mean", path) if isinstance(options, dict) else None
    if recording is None:
        raise InputError(
            f"{path} is a MATLAB file without Suite2p's mean image. Save the image as a TIFF."
        )
    return recording
