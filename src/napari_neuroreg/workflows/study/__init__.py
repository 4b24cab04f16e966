"""From registered pairs to a study: which cells of many datasets are one neuron."""

#: The file by which a folder is known to be a linked study.
STUDY_FILE = "study.json"
