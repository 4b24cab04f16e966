"""The files by which a folder is known to be a result or a batch."""

REGISTRATION_FILE = "registration.json"
BATCH_FILE = "batch.json"
