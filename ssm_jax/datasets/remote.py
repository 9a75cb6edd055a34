"""Loads the example tables that belong to other people, which are downloaded on first use.

Each function takes `folder`, a folder that holds the original files, to use in place of a download.
"""

import json
import zipfile

import numpy as np
import pandas as pd

from ssm_jax.datasets.download import Folder, Source, fetch

_COUNTS = "data/YNP_bison_population_size.csv"
_WEATHER = (
    "data/PRISM_ppt_tmin_tmean_tmax_tdmean_vpdmin_vpdmax_provisional_4km_197001_201711_44.8090_"
    "-110.5728.csv"
)
_PROJECTIONS, _RUNS = "data/CMIP_YNP/bcca5/pr.csv", "data/CMIP_YNP/bcca5/COLS_pr.txt"
_CASES = "data/raw-data/niger_regional_1995_2005.csv"
_PEOPLE, _BIRTHS = "data/raw-data/district_pops.csv", "data/raw-data/niger_crude_birth_rates.csv"
_CENSUSES = "data/wildebeest.RData"
_PELTS = "posterior_database/data/data/hudson_lynx_hare.json.zip"

_INCHES_PER_MM = 0.0393701

_BISON = Source(
    "bison",
    "atredennick/bison_forecast",
    "adba90b7f9c52fb4b3df31ef83b5bcb7ef5dfe1b",
    {
        _COUNTS: "132f2ff4e212b3482a89e983c48f70113f095f06247703597d54d7459b564a1c",
        _WEATHER: "5894899be7727f6efeeb883835a2ae52291fac33ea031582dce692b0975270f8",
        _PROJECTIONS: "4ca9c55be5384d667a8283a5c98afeca2555bf169991333fd3be17f84c5b9e4c",
        _RUNS: "8748b585e4fd1200d3bdc499ff98c7b7bedb2c9078b963ade87a4846eed0395d",
    },
)
_MEASLES = Source(
    "measles_niger",
    "project-aero/measles-ews",
    "a67845c1b056299cd2896263f584b55aba6bf24b",
    {
        _CASES: "15b816f1e289c1b27020697a3c58ceac20a199f5860171e4cf8f367d98adc445",
        _PEOPLE: "0ab3a763d7055e6eea071107c7d6857b151815da7d21193fb5fa004c7d2dd6f0",
        _BIRTHS: "feeca5e7254dc7302d31805cef50e0ef0d49205b857d66d1f2d9102a0dc4da05",
    },
)
_WILDEBEEST = Source(
    "wildebeest",
    "chrissuthy/statsecol",
    "9b8a5d7e3b5a1f89cef26a230977176cb0712961",
    {_CENSUSES: "9e0356e472f44ea3fd02d258fd126b660a3a8d1da4517918913f252caa8fa8ef"},
)
_LYNX_HARE = Source(
    "lynx_hare",
    "stan-dev/posteriordb",
    "28f8d3d6e975315f42aa274a8399f21e07a43b30",
    {_PELTS: "36d116efc116fee9c9e7286df5545cbf11d08171c4f48b84476740464a4e33ec"},
)


def bison(*, folder: Folder = None) -> pd.DataFrame:
    """Yellowstone's bison, 1970-2017.

    Columns: `year`; `count_mean` and `count_sd` of the summer counts; `winter_removal`, blank for
    none; and `jan_precip_in`, January's precipitation in inches.

    Credit: Yellowstone National Park (Hobbs et al. 2015; Geremia et al. 2017) and PRISM, by way of
    github.com/atredennick/bison_forecast (MIT).
    """
    counts = pd.read_csv(fetch(_BISON, _COUNTS, folder), usecols=range(4))
    counts.columns = ["year", "count_mean", "count_sd", "winter_removal"]
    monthly = pd.read_csv(fetch(_BISON, _WEATHER, folder), skiprows=10, index_col="Date")
    januaries = [f"{year}-01" for year in counts["year"]]
    return counts.assign(jan_precip_in=monthly.loc[januaries, "ppt (inches)"].to_numpy())


def bison_climate(*, folder: Folder = None) -> pd.DataFrame:
    """Yellowstone's January precipitation in inches, 2009-2018, in 132 runs of climate models.

    It is indexed by `year`, with a column for each run, as `ssm.Ensemble` takes it.

    Credit: CMIP5 BCCA projections, by way of github.com/atredennick/bison_forecast (MIT).
    """
    runs = fetch(_BISON, _RUNS, folder).read_text().translate(str.maketrans("-.", "__")).split()
    daily = pd.read_csv(fetch(_BISON, _PROJECTIONS, folder), names=["year", "month", "day", *runs])
    return daily[daily["month"] == 1].groupby("year")[runs].sum() * _INCHES_PER_MM


def measles_niger(*, folder: Folder = None) -> pd.DataFrame:
    """Weekly measles cases in four cities of Niger, 1995-2005.

    Columns: `date`, `year`, `week`; `cases_CITY` and `population_CITY` for agadez, maradi, niamey
    and zinder; and the nation's `births_per_1000` a year. Each year has 52 weeks from 1 January, so
    the dates are not evenly spaced: for a fixed step, number the rows.

    Credit: Niger's Ministry of Health, by way of github.com/project-aero/measles-ews (MIT).
    """
    cases = pd.read_csv(
        fetch(_MEASLES, _CASES, folder), header=None, index_col=0, encoding="latin1"
    )
    people = pd.read_csv(fetch(_MEASLES, _PEOPLE, folder), index_col=0, encoding="latin1")
    births = pd.read_csv(fetch(_MEASLES, _BIRTHS, folder))["births_per_thousand"].to_numpy()
    elapsed, week = np.divmod(np.arange(cases.shape[1]), 52)
    year = 1995 + elapsed
    date = pd.to_datetime(year.astype(str), format="%Y") + pd.to_timedelta(7 * week, "D")
    table = pd.DataFrame({"date": date, "year": year, "week": week + 1})
    districts = {"Agadez": "Agadez", "Maradi": "Maradi", "Niamey": "Niamey I", "Zinder": "Zinder"}
    for city in districts:
        table[f"cases_{city.lower()}"] = cases.loc[f"{city} (City)"].to_numpy(int)
    for city, district in districts.items():
        table[f"population_{city.lower()}"] = people.loc[district].round().to_numpy(int)[elapsed]
    return table.assign(births_per_1000=births[year - 1960])


def wildebeest(*, folder: Folder = None) -> pd.DataFrame:
    """The Serengeti's wildebeest, 1960-1989, with 12 censuses.

    Columns: `year`, `count_millions`, its standard error `se_millions`, `dry_season_rain` (in 100
    mm) and `catch_millions`. The source does not state its units; these are inferred.

    Credit: Hilborn & Mangel (1997), by way of github.com/chrissuthy/statsecol (CC0).
    """
    import rdata

    original = rdata.read_rda(fetch(_WILDEBEEST, _CENSUSES, folder))["wildebeest"]
    names = {
        "count_millions": "Nhat",
        "se_millions": "sehat",
        "dry_season_rain": "rain",
        "catch_millions": "Catch",
    }
    columns = {name: original[theirs].to_numpy(float) for name, theirs in names.items()}
    return pd.DataFrame({"year": original["year"].to_numpy(int), **columns})


def lynx_hare(*, folder: Folder = None) -> pd.DataFrame:
    """Pelts traded, 1900-1920: `year`, `hare_thousands`, `lynx_thousands`.

    Credit: the Hudson's Bay Company (Hewitt 1921), by way of github.com/stan-dev/posteriordb
    (BSD-3-Clause).
    """
    with zipfile.ZipFile(fetch(_LYNX_HARE, _PELTS, folder)) as archive:
        record = json.loads(archive.read("hudson_lynx_hare.json"))
    hare, lynx = np.array([record["y_init"], *record["y"]], float).T
    year = 1900 + np.array([0, *record["ts"]])
    return pd.DataFrame({"year": year, "hare_thousands": hare, "lynx_thousands": lynx})
