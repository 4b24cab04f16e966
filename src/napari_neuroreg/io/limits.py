"""The largest inputs that are accepted. Each is far above real use, and checked before reading."""

from ..model import InputError

#: A plane that is held in memory: 1 GB as float32. Larger ones can be read by region.
MAX_PLANE_PIXELS = 16_384**2
#: A warped stack that is returned as one array. Larger ones are written to a file in chunks.
MAX_HELD_VOXELS = 2**31
#: A NIfTI or MGZ file is read whole. A human head at 0.25 mm has half as many.
MAX_BRAIN_VOXELS = 2**30
#: A strip, tile or chunk has to be decoded whole, however little of it is wanted.
MAX_CHUNK_BYTES = 4 * 2**30
#: Each costs time and memory, however small. A block of 1 GB in chunks of 32³ has 16,000.
MAX_CHUNKS_AT_ONCE = 250_000
#: Frames, sections and channels together. A day at 30 frames a second is 2.6 million.
MAX_PLANES = 5_000_000
#: Pixels along one axis of a volume. A mouse brain at 0.35 µm has about 40,000.
MAX_AXIS_PIXELS = 2**24
#: A table of a million cells with ten columns is about 80 MB.
MAX_TABLE_BYTES = 128 * 2**20
MAX_TABLE_ROWS = 2_000_000
#: As in Excel.
MAX_TABLE_COLUMNS = 16_384
#: Bounds the memory of a table, in which each value costs far more than its bytes on disk.
MAX_TABLE_VALUES = 20_000_000
#: The rows of an exported table times the genes or frames of one dataset: 2 GB as float32.
MAX_JOINED_VALUES = 2**29
#: Rows of a table of landmarks: people place hundreds, the matchers thousands.
MAX_LANDMARKS = 20_000
#: registration.json takes about 100 bytes for each cell and 200 for each match.
MAX_RESULT_BYTES = 512 * 2**20
#: Rows of a study's table. A typical study has 22.
MAX_SITES = 10_000
#: Bruker's XML grows by about 1 kB a frame.
MAX_METADATA_BYTES = 512 * 2**20


def check_limit(name: object, amount: int, limit: int, unit: str, hint: str) -> None:
    """Raise `InputError` if `name`, a file, has more than `limit` of `unit`."""
    if amount > limit:
        raise InputError(f"{name} has {amount:,} {unit}; the limit is {limit:,}. {hint}")
