"""Run the named benchmarks, or all, each in a process of its own."""

import re
import subprocess
import sys
from pathlib import Path

#: The other modules hold what the benchmarks share.
ALL = [
    path.stem
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if re.search(r"^ +publish\(", path.read_text("utf-8"), re.M)
]

failed = [
    name
    for name in sys.argv[1:] or ALL
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode
]
if failed:
    raise SystemExit(f"These benchmarks failed: {', '.join(failed)}")
