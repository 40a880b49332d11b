"""Print the system packages that are missing, by their names for `apt` (default) or `dnf`.

Runs on any Python 3, since it comes before the environment is made.
"""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path


def present(what: str) -> bool:
    """Whether the compiler, header or shared library can be used."""
    compiler = (os.environ.get("CC") or "gcc").split()
    try:
        if what == "cc":
            return shutil.which(compiler[0]) is not None
        if what.endswith(".h"):
            source, hidden = f"#include <{what}>\n".encode(), subprocess.DEVNULL
            done = subprocess.run(
                [*compiler, "-E", "-"], input=source, stdout=hidden, stderr=hidden
            )
            return done.returncode == 0
        ctypes.CDLL(what)
    except OSError:
        return False
    return True


if __name__ == "__main__":
    lines = Path(__file__).with_name("system-packages.txt").read_text().splitlines()
    rows = [line.split() for line in lines if not line.startswith("#")]
    column = 2 if sys.argv[1:] == ["dnf"] else 1
    print(" ".join(row[column] for row in rows if not present(row[0])))
