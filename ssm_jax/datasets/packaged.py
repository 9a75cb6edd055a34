"""Loads the example tables that ship inside the package."""

from importlib import resources

import pandas as pd


def lynx() -> pd.DataFrame:
    """Lynx trapped on the Mackenzie River, 1821-1934: `year`, `lynx`, `sunspots`.

    Credit: Elton & Nicholson (1942); yearly sunspot numbers from the Royal Observatory of Belgium.
    The figures are as in R's `datasets`.
    """
    return _read("lynx.csv")


def nile() -> pd.DataFrame:
    """The Nile's yearly flow at Aswan, 1871-1970, in 10^8 m^3: `year`, `flow`.

    Credit: Cobb (1978); public domain.
    """
    return _read("nile.csv")


def tutorial_series() -> pd.DataFrame:
    """Six simulated series of 30 steps `t`, each named for its process, error and scale.

    Credit: regenerated in R from the seeds and values that Solymos & Lele (2016) state.
    """
    return _read("tutorial_series.csv")


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "bundled" / name).open("rb") as file:
        return pd.read_csv(file)
