"""The files by which a folder is known to be a result, a batch or a study."""

REGISTRATION_FILE = "registration.json"
BATCH_FILE = "batch.json"
STUDY_FILE = "study.json"
#: Lists the files that NeuroReg wrote in a folder.
WRITTEN_FILE = ".neuroreg-written.json"
#: With a number, the folder in which files are kept that would otherwise have been replaced.
EARLIER_PREFIX = "earlier-"
