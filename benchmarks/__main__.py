"""Run the named benchmarks, or all, each in a process of its own."""

import subprocess
import sys

from .page import SECTIONS

failed = [
    name
    for name in sys.argv[1:] or SECTIONS
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode
]
if failed:
    raise SystemExit(f"These benchmarks failed, and their sections are old: {', '.join(failed)}")
