"""Reads a long Parquet table that may not fit in memory, a few hundred series at a time."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.errors import DataError, suggest

# The rows that are in memory at once while the file is read.
_BATCH = 2**18


class ParquetParts:
    """The series in the order in which they first appear. Their rows may come in any order."""

    def __init__(self, path: str | os.PathLike, time: str, site: str) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._path, self._site = Path(path).expanduser(), site
        try:
            self._file = pq.ParquetFile(self._path, buffer_size=2**20, pre_buffer=False)
        except pa.ArrowInvalid:
            raise DataError(f"{path} is not a Parquet file. Only those can be streamed.") from None
        names = self._file.schema_arrow.names
        for name in (name for name in (time, site) if name not in names):
            raise DataError(f"{path} has no column {name!r}. {suggest(name, names)}", column=name)
        found: dict[Any, None] = {}
        for batch in self._file.iter_batches(_BATCH, columns=[site]):
            found |= dict.fromkeys(batch[site].unique().to_pylist())
        if None in found:
            raise DataError(f"Column {site!r} has a blank. Name every row's series.", column=site)
        self.sites = pd.Index(list(found))

    def digest(self) -> str:
        with self._path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    @contextlib.contextmanager
    def sorted_into(self, parts: Sequence[Sequence[int]], folder: Path) -> Iterator[list[Path]]:
        """A temporary folder of Parquet files for each part, which lists places in `sites`."""
        import pyarrow.parquet as pq

        part_of = np.full(len(self.sites), -1)
        for number, sites in enumerate(parts):
            part_of[sites] = number
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder) as temporary:
            folders = [Path(temporary, str(number)) for number in range(len(parts))]
            for count, batch in enumerate(self._file.iter_batches(_BATCH) if parts else ()):
                numbers = part_of[self.sites.get_indexer(batch[self._site].to_pandas())]
                for number, rows in pd.Series(numbers).groupby(numbers).indices.items():
                    if number >= 0:
                        folders[number].mkdir(exist_ok=True)
                        pq.write_table(_as_table(batch.take(rows)), folders[number] / f"{count:09}")
            yield folders


def _as_table(batch: Any) -> Any:
    import pyarrow as pa

    return pa.Table.from_batches([batch]).replace_schema_metadata()
