"""Refuses a file that is too large, before it can fill the memory."""

from ssm_jax.errors import DataError

MAX_BYTES = 250_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 30_000_000


def check_size(*, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse more bytes (once unpacked), rows or cells than the limits."""
    for count, limit, unit in (
        (size, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise DataError(
                f"It is over the limit of {limit:,} {unit}. Cut it down, or load it with pandas "
                "and pass the DataFrame to ssm.Data."
            )
