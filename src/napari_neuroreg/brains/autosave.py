"""The result of two brains that has not been saved, as the autosave keeps it."""

from ..workflows.review.autosave import Work, describe_decisions

#: The file has the content of a review's, under a name that tells the two apart.
UNSAVED_BRAINS = Work("brain", "brain.npz", describe_decisions)
