"""The files in and below a folder that may be part of an input."""

from pathlib import Path

from ...model.markers import BATCH_FILE, REGISTRATION_FILE, WRITTEN_FILE

#: A zarr store can have millions of files. So many stand for a recording that has more.
MAX_LISTED_FILES = 20_000
ZARR_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs")
#: What file managers leave in any folder that they show, beside hidden files.
_LITTER = ("Thumbs.db", "desktop.ini")


def entries(folder: Path) -> list[Path]:
    """The files and sub-folders, by name, but for hidden ones and those of file managers."""

    def counts(name: str) -> bool:
        # macOS leaves a "._name.tif" beside each file that it copies to a share.
        return name in ZARR_FILES or not (name.startswith(".") or name in _LITTER)

    # By name, since Windows orders paths without regard to case.
    return sorted((e for e in folder.iterdir() if counts(e.name)), key=lambda entry: entry.name)


def files_below(folder: Path) -> list[Path]:
    """The files at any depth, shallowest first, but for those in NeuroReg's own folders."""
    found, files = entries(folder)[:MAX_LISTED_FILES], []
    for entry in found:
        if entry.is_file():
            files.append(entry)
        elif len(found) < MAX_LISTED_FILES and entry.is_dir() and not holds_outputs(entry):
            found += entries(entry)[: MAX_LISTED_FILES - len(found)]
    return files


def holds_outputs(folder: Path) -> bool:
    """Whether NeuroReg has written in `folder`, and no plane of Suite2p's lies there."""
    marked = any((folder / name).exists() for name in (REGISTRATION_FILE, BATCH_FILE, WRITTEN_FILE))
    return marked and not (folder / "stat.npy").exists()
