"""Keeping torch's compiler from crashing a process that draws with OpenGL.

On Linux, the CUDA build of torch brings Triton, and imports it for the first optimiser or model
of transformers, even on the CPU. Triton holds a copy of LLVM. Mesa's graphics drivers load another,
and Triton crashes as it loads if it is bound to that one.
"""

import ctypes
import os
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path


def isolate_triton() -> None:
    """If the process has an LLVM already, load Triton's library so that it keeps to its own."""
    if sys.platform != "linux" or "triton" in sys.modules:
        return
    if hasattr(ctypes.CDLL(None), "LLVMContextCreate") and (found := find_spec("triton")):
        for folder in found.submodule_search_locations or ():
            with suppress(OSError):
                ctypes.CDLL(str(Path(folder, "_C", "libtriton.so")), os.RTLD_DEEPBIND)
