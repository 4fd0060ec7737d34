"""Room for one more compiled program.

JAX keeps every program, and on a CPU each holds hundreds of memory maps. Linux allows a process about 65,000,
and beyond that the compiler fails or ends the process.
"""

import gc
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.8  # of the limit. The rest holds a program with several solves and their derivatives


def make_room() -> None:
    """Drop JAX's compiled programs if the process is short of maps. Those still in use compile again."""
    try:
        is_crowded = _MAPS.read_bytes().count(b"\n") > _CROWDED * int(_LIMIT.read_text())
    except (OSError, ValueError):
        return
    if is_crowded:
        jax.clear_caches()
        gc.collect()
