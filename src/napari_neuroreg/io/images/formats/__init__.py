"""The table of image formats. A new one is a module in this folder and a row here.

A reader returns a `Recording` made by `axes.arrange`, and reads no pixels that it can leave for
later. It imports a heavy library only when it is called.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ....model import InputError, Recording
from ...failures import require_file
from .bruker import bruker_files, is_bruker, read_bruker
from .czi import read_czi
from .hdf5 import read_hdf5
from .imaris import is_imaris, read_imaris
from .lif import is_lif, read_lif
from .matlab import read_matlab
from .nd2 import is_nd2, read_nd2
from .oir import oir_files, read_oir
from .ome_sets import is_companion
from .ome_zarr import is_zarr, is_zipped_zarr, read_zarr, zarr_files
from .pictures import read_jpeg, read_png
from .terafly import is_terafly, read_terafly, terafly_files
from .thorlabs import is_thorlabs, read_thorlabs, thorlabs_files
from .tiff import read_tiff, tiff_files
from .tiff_series import read_sections, section_files
from .v3draw import read_v3draw

__all__ = ["FORMATS", "SUFFIXES", "Format", "format_of", "is_zipped_zarr"]

#: Takes the file or folder, and the scene that was asked for.
Reader: TypeAlias = Callable[[Path, int | None], Recording]


class Format(NamedTuple):
    name: str
    #: Only for file dialogs: a file is recognised by its content.
    suffixes: tuple[str, ...]
    #: The bytes that such a file may start with, or a test of a file or folder.
    marks: tuple[bytes, ...] | Callable[[Path], bool]
    read: Reader
    #: Lists the files that a recording is read from, in an order that a copy shares.
    files: Callable[[Path], list[Path]] = lambda path: [path]


def _one_scene(read: Callable[[Path], Recording]) -> Reader:
    return lambda path, scene: read(path)


#: The first row that recognises a path reads it.
FORMATS = (
    Format("OME-Zarr", (".zarr", ".ozx"), is_zarr, read_zarr, zarr_files),
    Format("TeraFly", (), is_terafly, _one_scene(read_terafly), terafly_files),
    Format("Bruker", (".xml",), is_bruker, read_bruker, bruker_files),
    Format("Thorlabs", (".xml", ".raw"), is_thorlabs, read_thorlabs, thorlabs_files),
    Format("a folder of TIFFs", (), Path.is_dir, read_sections, section_files),
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf", ".lsm"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        read_tiff,
        tiff_files,
    ),
    Format("OME-TIFF's companion", (".ome",), is_companion, read_tiff, tiff_files),
    Format("CZI", (".czi",), (b"ZISRAWFILE",), read_czi),
    Format("LIF", (".lif", ".lof"), is_lif, read_lif),
    Format("ND2", (".nd2",), is_nd2, read_nd2),
    Format("OIR", (".oir",), (b"OLYMPUSRAWFORMAT",), _one_scene(read_oir), oir_files),
    Format("PNG", (".png",), (b"\x89PNG",), _one_scene(read_png)),
    Format("JPEG", (".jpg", ".jpeg"), (b"\xff\xd8\xff",), _one_scene(read_jpeg)),
    Format(
        "v3draw", (".v3draw",), (b"raw_image_stack", b"raw5image_stack"), _one_scene(read_v3draw)
    ),
    Format("Imaris", (".ims",), is_imaris, read_imaris),
    Format("NWB or HDF5", (".nwb", ".h5", ".hdf5"), (b"\x89HDF",), read_hdf5),
    Format("Suite2p's Fall.mat", (".mat",), (b"MATLAB",), _one_scene(read_matlab)),
)
SUFFIXES = tuple(dict.fromkeys(suffix for row in FORMATS for suffix in row.suffixes))


def format_of(path: Path) -> Format:
    """The format of a file or folder. Raises `InputError` if it is none of `FORMATS`."""
    start = b""
    if not path.is_dir():
        require_file(path)
        with path.open("rb") as handle:
            start = handle.read(32)
    for row in FORMATS:
        if row.marks(path) if callable(row.marks) else start.startswith(row.marks):
            return row
    raise InputError(
        f"{path} is not an image of a known kind ({', '.join(row.name for row in FORMATS)}). "
        "Export it as OME-TIFF, for instance with Fiji."
    )
