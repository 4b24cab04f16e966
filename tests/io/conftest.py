import os
import random
import re

import pytest

from napari_neuroreg.model import InputError

NUMBERS = [b"0", b"-1", b"99", b"Inf", b"NaN", b"1e9", b"4000000", b"99999999999"]
SCRAPS = [b'"', b",", b";", b"\n", b"\r", b"#", b"'", b"\xb2", b"\xff\xff", b"\0\0", b"\xff\x7f"]


def damaged(data, rng):
    """`data` with a changed byte, a wild number, a stray mark or a lost end."""
    data = bytearray(data)
    # Headers are at either end.
    at = rng.choice([1, -1]) * rng.randrange(min(len(data), rng.choice([300, 3000])))
    numbers = list(re.finditer(rb'(?<=[="\[ ,;:])\d+', data))
    kind = rng.randrange(8)
    if kind < 2:
        data[at] = rng.randrange(256)
    elif kind < 5 and numbers:
        found, wild = rng.choice(numbers), rng.choice(NUMBERS)
        # In a binary file nothing may shift.
        data[found.start() : found.start() + len(wild) if 0 in data else found.end()] = wild
    elif kind < 7:
        scrap = rng.choice(SCRAPS)
        data[at % len(data) : at % len(data) + len(scrap)] = scrap
    else:
        del data[at:]
    return data


@pytest.fixture
def fuzz():
    """Damage a file, or a file of a folder, in many ways: `read` may only raise `InputError`.

    NEUROREG_FUZZ=100 makes a hundred times as many attempts.
    """

    def run(path, read, rounds=50):
        files = sorted(file for file in (path, *path.rglob("*")) if file.is_file())
        refused = 0
        for seed in range(rounds * int(os.environ.get("NEUROREG_FUZZ", 1))):
            rng = random.Random(seed)
            file = rng.choice(files)
            whole = file.read_bytes()
            file.write_bytes(damaged(whole, rng))
            try:
                read(path)
            except InputError as error:
                assert str(path.parent) in str(error), f"seed {seed} names no file"
                refused += 1
            file.write_bytes(whole)
        assert refused

    return run
