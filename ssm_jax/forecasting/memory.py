"""Decides how many of a forecast's draws to keep, and refuses one that cannot fit in memory."""

import contextlib
import math
import os
from pathlib import Path

from ssm_jax.errors import require_count
from ssm_jax.forecasting import batch_means, sketch

# Bytes of draws that are all kept, and bytes of the sample that is kept of more than that.
_ALL, _SAMPLE = 10**9, 25 * 10**7
_LARGEST_SAMPLE = 100_000
# Bytes for each run and cell in one sum by batch: the sum, and the copies that are made of it.
_SUM = 3 * 8 * batch_means.BATCHES
# And in one sketch: its counts on the device and on the host, and their sum.
_SKETCH = 4 * 4 * sketch.SLOTS
_SMALLER = "Shorten the horizon, forecast fewer numbers with quantity=, or "


def number_kept(keep: int | None, draws: int, runs: int, cells: int, itemsize: int) -> int:
    """How many of a forecast's draws to keep under each of so many actions."""
    each = runs * cells * itemsize
    if keep is not None:
        require_count("keep", keep, least=min(sketch.LEAST_SAMPLE, draws))
    elif draws * each <= _ALL:
        keep = draws
    else:
        keep = min(max(_SAMPLE // each, sketch.LEAST_SAMPLE), _LARGEST_SAMPLE)
    kept = min(int(keep), draws)
    # Actions are set against a baseline, which doubles the summaries.
    summaries = (2 * runs - 1) * cells * (3 * _SUM + (_SKETCH if kept < draws else 0))
    # A sample is sorted, and an action's gaps are found, in a copy of one run.
    require(
        kept * (each + cells * itemsize * (kept < draws or runs > 1)) + summaries,
        f"Keeping {kept:,} draws of {runs * cells:,} numbers each, with their summaries,",
        f"Pass a smaller keep=, down to {sketch.LEAST_SAMPLE}: the tables still use every draw."
        if kept > sketch.LEAST_SAMPLE
        else _SMALLER + "take fewer sites or actions at a time.",
    )
    return kept


def require_partition(sets: int, cells: int) -> None:
    """Refuse a partition whose sums cannot fit. Their size does not depend on the draws."""
    require(
        3 * _SUM * sets * cells,
        f"A partition of {cells:,} numbers under {sets:,} or more sets of sources",
        _SMALLER + 'name fewer sources in split=. method="nested" needs the least.',
    )


def require_rows(sites: int, rows: int) -> None:
    """Refuse a future that nothing could summarise, before it is laid out."""
    require(
        3 * _SUM * sites * rows,
        f"A forecast of {rows:,} steps at {sites:,} site(s)",
        "Shorten the horizon, or take fewer sites at a time.",
    )


def require(size: float, subject: str, remedy: str) -> None:
    """Refuse what needs `size` bytes, if there are not so many."""
    if size > (room := installed()):
        raise MemoryError(
            f"{subject} needs about {size / 1e9:,.1f} GB of memory, and there are "
            f"{room / 1e9:,.1f} GB. {remedy}"
        )


def installed() -> float:
    """The machine's memory in bytes, or less if a container or a scheduler limits this process."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text("utf-8").splitlines():
            _, kind, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if kind else "memory.max"
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents) if kind in ("", "memory") else ():
                with contextlib.suppress(ValueError, OSError):
                    limits.append(int(Path("/sys/fs/cgroup", kind, folder, name).read_bytes()))
    return min(limits)
