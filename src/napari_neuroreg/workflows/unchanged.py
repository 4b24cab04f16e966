"""Accepting the user's word that inputs which are too large to compare were only copied."""

from pathlib import Path

from ..io.protection.fingerprints import declare_unchanged, only_times_differ
from ..model.markers import REGISTRATION_FILE, STUDY_FILE
from ..result.registration import Registration
from .batch.state import is_batch, list_sites
from .study.saved import read_study


def accept_copied_inputs(folder: Path) -> list[Path]:
    """Accept each input of a result, batch or study that differs only in its times of change.

    Returns those inputs. Raises `InputError` if `folder` holds no result.
    """
    accepted: list[Path] = []
    for result in map(Registration.load, _results_in(folder)):
        for file in (*result.moving.files.values(), *result.fixed.files.values()):
            mark, path = file.fingerprint, file.path
            if mark and path not in accepted and path.exists() and only_times_differ(mark, path):
                declare_unchanged(mark, path)
                accepted.append(path)
    return accepted


def _results_in(folder: Path) -> list[Path]:
    if is_batch(folder):
        sites = [site.folder for site in list_sites(folder)]
        return [site for site in sites if (site / REGISTRATION_FILE).exists()]
    return read_study(folder).results if (folder / STUDY_FILE).exists() else [folder]
