"""Lengths as image headers spell them."""

import math
import re
from typing import Any

_UM_PER_UNIT = {
    spelling: um
    for um, spellings in {
        1e-4: "å angstrom",
        1e-3: "nm nanometer nanometre",
        1.0: "um micron micrometer micrometre",
        1e3: "mm millimeter millimetre",
        1e4: "cm centimeter centimetre",
        1e6: "m meter metre",
    }.items()
    for spelling in spellings.split()
}
#: Both mu signs, ImageJ's escapes for them, and what a wrong code page makes of them.
_MU = re.compile(r"\\u00b5|\\u03bc|&#181;|â?µ|î¼|μ|\ufffd")
#: Print resolutions are stored in cm too, and 1,200 dpi is 21 µm. Microscopes are finer.
_FINEST_PRINT_UM = 20.0


def to_um(size: Any, unit: object) -> float | None:
    """`size` in µm. None unless it is a positive length: pixels and inches are no calibration."""
    spelling = _MU.sub("u", str(unit).strip().lower()).removesuffix("s")
    try:
        um = float(size) * _UM_PER_UNIT[spelling]
    except (KeyError, TypeError, ValueError):
        return None
    if not 0 < um < math.inf or (spelling.startswith("c") and um > _FINEST_PRINT_UM):
        return None
    return um
