"""Downloads a data set's files from a pinned commit, and checks them against a SHA-256."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from ssm_jax.errors import DataError

Folder = str | os.PathLike[str] | None

HOST = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    """The files of one data set: for each path in the repository, its SHA-256."""

    name: str
    repository: str
    commit: str
    files: dict[str, str]

    def address(self, path: str) -> str:
        return f"{HOST}/{self.repository}/{self.commit}/{path}"


def fetch(source: Source, path: str, folder: Folder) -> Path:
    """One file: from the user's folder if there is one, or else from the cache or the network."""
    if folder := folder or os.environ.get("SSM_JAX_DATA"):
        return _from_folder(source, path, Path(folder).expanduser())

    import pooch
    import requests

    address, cache = source.address(path), pooch.os_cache("ssm-jax") / source.name
    remedy = "Save that file in a folder, and pass it as folder= or set SSM_JAX_DATA to it."
    try:
        known_hash = f"sha256:{source.files[path]}"
        return Path(pooch.retrieve(address, known_hash, fname=Path(path).name, path=cache))
    except (requests.ConnectionError, requests.Timeout) as error:
        raise DataError(
            f"The {source.name} data are downloaded on first use, but {address} cannot be reached. "
            f"Are you offline? {remedy} lynx(), nile() and tutorial_series() need no network."
        ) from error
    except requests.RequestException as error:
        raise DataError(f"The download of {address} failed: {error}. {remedy}") from error
    except ValueError as error:
        raise DataError(
            f"What came from {address} is not the expected file (its SHA-256 differs), so it was "
            f"not kept. A proxy or a sign-in page may be in the way. {remedy}"
        ) from error
    except OSError as error:
        raise DataError(f"{address} cannot be kept in {cache}: {error}. {remedy}") from error


def _from_folder(source: Source, path: str, folder: Path) -> Path:
    name, address = Path(path).name, source.address(path)
    file = next((p for p in (folder / source.name / name, folder / name) if p.is_file()), None)
    if file is None:
        raise DataError(
            f"{name} is in neither {folder} nor {folder / source.name}. Save it there from "
            f"{address}. Nothing is downloaded while folder= or SSM_JAX_DATA is set."
        )
    if hashlib.sha256(file.read_bytes()).hexdigest() != source.files[path]:
        raise DataError(
            f"{file} is not the expected file (its SHA-256 differs). Save it again, unchanged, "
            f"from {address}. To read a table of your own, use ssm.read_table."
        )
    return file
