"""Trying a netCDF file in a process of its own, because damage can make the HDF5 library loop for ever or crash.

That process runs this file as a script.
"""

import faulthandler
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

SECONDS = 10.0  # For reading any file. A large one gets longer.
_BYTES_A_SECOND = 2_000_000
_STARTED = "started"


def count_values(path: Path, groups: Sequence[str], most: int) -> int | None:
    """How many values these groups hold, or None if they cannot be read. Nothing is loaded if there are over `most`."""
    seconds = SECONDS + path.stat().st_size / _BYTES_A_SECOND
    words = [sys.executable, "-P", __file__, str(path), str(seconds), str(most), *groups]
    child = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    said = child.stdout.decode(errors="replace").split()
    if _STARTED not in said:
        raise RuntimeError(f"a process to read {path} did not start: {child.stderr.decode(errors='replace')[-500:]}")
    return None if child.returncode else int(said[-1])


def _try_reading(path: str, seconds: str, most: str, *groups: str) -> None:
    import h5py

    print(_STARTED, flush=True)
    faulthandler.dump_traceback_later(float(seconds), exit=True)  # Its thread needs no lock that the library holds.
    with h5py.File(path, "r") as file:
        present = [file[group] for group in groups if group in file]
        members: list[Any] = [group[name] for group in present for name in group]
        arrays = [member for member in members if isinstance(member, h5py.Dataset)]
        count = sum(max(array.size, array.nbytes // 8) for array in arrays)
        for member in (file, *present, *members):
            dict(member.attrs)
        for array in arrays if count <= int(most) else ():
            _ = array[()], [dimension.values() for dimension in array.dims]
    print(count)


if __name__ == "__main__":
    _try_reading(*sys.argv[1:])
