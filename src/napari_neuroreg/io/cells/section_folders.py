"""A folder with a file, or a sub-folder, for each section.

The number that varies between the names is the section's: `mouse3_s07.tif` is section 7. Files may
be in any format that is read on its own. Channels may be in separate files, such as `s07_ch1.tif`
and `s07_ch2.tif`, or in sub-folders. Files that are named otherwise are left out, with a warning.

Images and cell files may share a folder. As FIXED it then gives the images, and as `--fixed-cells`
the cells.
"""

import re
from collections import defaultdict
from pathlib import Path

from ...model import InputError
from ..images.axes import listed
from ..images.folder_files import entries, holds_outputs
from ..images.formats import SUFFIXES
from ..images.formats.tiff_series import numbered_stacks, section_files
from ..images.recordings import read_recording
from .cell_arrays import holds_labels
from .cell_files import is_cell_file, is_table_file

_SUFFIXES = (*SUFFIXES, ".npy", ".zip", ".h5ad")
_CHANNEL_FOLDER = re.compile(r"\D*|(c|ch|chan|channel)[ _-]?\d+", re.IGNORECASE)


def numbered_files(folder: Path, cells: bool) -> tuple[dict[int, list[Path]], list[str]]:
    """List each section's files, which are one for each channel, with notes for the user.

    With `cells`, files of cells are taken where the folder also holds images.
    """
    families: dict[str, list[Path]] = defaultdict(list)
    for path in _candidates(folder.absolute()) or section_files(folder):
        families[re.sub(r"\d+", "#", path.name.lower())].append(path)
    if not families:
        raise InputError(
            f"{folder} holds no numbered images or cell files. Give a folder with a file for each "
            "section, named like section_01.tif."
        )
    largest = max(map(len, families.values()))
    kinds: dict[bool, list[list[Path]]] = defaultdict(list)
    for family in families.values():
        if 2 * len(family) > largest:
            kinds[_holds_cells(family[0])].append(family)
    kind = cells if cells in kinds else not cells
    # Other families of images are channels, but cell files and previews repeat the first family.
    first = max(kinds[kind], key=len)
    chosen = [first] if kind else [f for f in kinds[kind] if f[0].suffix == first[0].suffix]
    stacks = numbered_stacks(folder, [path for family in chosen for path in family])[0]
    files = {}
    for number in sorted(set().union(*stacks)):
        own = [stack[number] for stack in stacks if number in stack]
        if number % 1:
            raise InputError(
                f"{own[0]} has no whole number. Number the sections 1, 2, 3 and so on."
            )
        if len(own) < len(stacks):
            raise InputError(f"{folder} has {own[0].name}, but lacks another of its channels.")
        files[int(number)] = own[:1] if kind else own
    if len(files) == 1:
        (only,) = files.values()
        files = {int(["0", *re.findall(r"\d+", only[0].stem)][-1]): only}
    used = {path for own in files.values() for path in own}
    used.update(path for family in kinds[not kind] for path in family)
    unused = [path.name for family in families.values() for path in family if path not in used]
    note = f"Left out of {folder.name}, as not named like {first[0].name}: {listed(unused)}."
    return files, [note] * bool(unused)


def _candidates(folder: Path) -> list[Path]:
    return [
        path
        for path in entries(folder)
        if (
            not (holds_outputs(path) or _CHANNEL_FOLDER.fullmatch(path.name))
            if path.is_dir()
            else path.suffix.lower() in _SUFFIXES or is_table_file(path)
        )
    ]


def _holds_cells(path: Path) -> bool:
    return is_cell_file(path) or holds_labels(read_recording(path))
