"""The files by which a folder is known to be a result, a batch or a study."""

from pathlib import Path

REGISTRATION_FILE = "registration.json"
BATCH_FILE = "batch.json"
STUDY_FILE = "study.json"
#: Lists the files that NeuroReg wrote in a folder.
WRITTEN_FILE = ".neuroreg-written.json"
#: With a number, the folder in which files are kept that would otherwise have been replaced.
EARLIER_PREFIX = "earlier-"

#: The core opens nothing of whole brains. It knows their files only to refuse them by name, and
#: to replace their result whole.
BRAIN_SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh")
BRAIN_FORMAT = "napari-neuroreg brain registration"
BRAIN_FILES = ("surfaces.npz", "warped.nii.gz", "warped.surf.gii", "sphere.reg.surf.gii")


def holds_result(path: Path) -> bool:
    """Whether this is the folder of a result or a batch, or the file that marks one."""
    markers = REGISTRATION_FILE, BATCH_FILE
    return path.name in markers or any((path / name).is_file() for name in markers)
