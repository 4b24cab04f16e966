"""The files by which a folder is known to be a result, a batch or a study."""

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
