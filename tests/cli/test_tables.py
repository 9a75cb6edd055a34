"""What the command makes of the tables that people have, up to the point of fitting."""

import datetime
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax.cli.wording import in_flags
from ssm_jax.core.calendars import weeks
from tests.cli.flags import parse, specs_of

TABLES = Path(__file__).with_name("tables")
YEARLY = "--time year --count count"


@pytest.fixture
def specs(tmp_path, monkeypatch):
    """The specs of a line of flags, with any files given as keywords written first."""
    monkeypatch.chdir(tmp_path)

    def of(line, **files):
        for name, content in files.items():
            text = content if isinstance(content, str) else content.to_csv(index=False)
            Path(f"{name}.csv").write_text(text)
        table, *words = shlex.split(line)
        table = table if Path(table).exists() else str(TABLES / table)
        return specs_of(["forecast", table, *words, "--horizon", "3"])

    return of


@pytest.fixture
def spec(specs):
    def of(line, **files):
        (only,) = specs(line, **files)
        return only

    return of


@pytest.fixture
def refusal(specs):
    def of(line, **files):
        with warnings.catch_warnings(), pytest.raises((ssm.DataError, ssm.ModelError)) as caught:
            warnings.simplefilter("ignore")
            specs(line, **files)
        return in_flags(caught.value)

    return of


def said(spec):
    return " ".join(map(in_flags, spec.notes))


def yearly(first=2001, **columns):
    frame = pd.DataFrame(columns)
    return frame.assign(year=first + frame.index)


def test_blank_years_before_the_first_count_are_dropped(spec):
    padded, plain = (spec(f"a_{n}.csv {YEARLY}") for n in ("blank_years_first", "no_blank_years"))
    pd.testing.assert_frame_equal(padded.data.to_frame(), plain.data.to_frame())
    assert "first count is at 2011" in said(padded)
    assert spec(f"a_blank_years_first.csv {YEARLY} --prior initial=50").data.times[0] == 1990
    assert spec(f"a_blank_years_first.csv {YEARLY} --from 2015").data.times[0] == 2015


def test_weeks_that_wrap_without_a_year_are_never_sorted_in_silence(refusal):
    message = refusal("b_weeks_only.csv --time week --count cases")
    assert "falls from 52 to 1, as at New Year" in message and "--week" in message
    with pytest.warns(ssm.DataWarning, match="falls from 52 to 1"):
        ssm.Data(ssm.read_table(TABLES / "b_weeks_only.csv"), time="week")


@pytest.mark.parametrize(
    "flags",
    ["--time year --week week", "--time week", "--time year,week", "--time week --time year"],
)
def test_year_and_week_are_one_time(spec, flags):
    data = spec(f"b_year_and_week.csv --count cases {flags}").data
    assert data["cases"].tolist() == pd.read_csv(TABLES / "b_year_and_week.csv")["cases"].tolist()
    # In the CDC's calendar, week 53 of 2020 ends on 2 January.
    assert data.times[13] == pd.Timestamp("2021-01-02")


@given(st.dates(datetime.date(1900, 1, 1), datetime.date(2200, 1, 1)))
def test_weeks_agree_with_the_standard_library(day):
    year, week, _ = day.isocalendar()
    assert weeks.week_of(pd.Timestamp(day), "iso") == (year, week)
    assert weeks.date_of(year, week, "iso").date() == datetime.date.fromisocalendar(year, week, 1)
    saturday = weeks.date_of(*weeks.week_of(pd.Timestamp(day), "mmwr"), "mmwr")
    assert saturday.day_name() == "Saturday" and 0 <= (saturday.date() - day).days < 7


def test_the_years_with_an_epidemiological_week_53_are_the_cdcs():
    long = [year for year in range(1997, 2027) if weeks.date_of(year, 53, "mmwr")]
    assert long == [1997, 2003, 2008, 2014, 2020, 2025]


def winter(year, last):
    numbers = [*range(50, last + 1), 1, 2, 3]
    return pd.DataFrame({"y": [year + (n < 9) for n in numbers], "w": numbers}).assign(
        n=lambda frame: 10 + frame.index
    )


@pytest.mark.parametrize(
    ("year", "last", "calendar"),
    [(2014, 53, "mmwr"), (2015, 53, "iso"), (2014, 52, "iso"), (2017, 52, "mmwr")],
)
def test_the_calendar_is_the_one_that_the_table_fits(spec, year, last, calendar):
    found = spec("t.csv --time y --week w --count n", t=winter(year, last))
    assert found.options.calendar == calendar and not any(found.data.absent)


def test_a_week_that_the_calendar_lacks_is_named(refusal):
    message = refusal("t.csv --time y --week w --count n --calendar iso", t=winter(2014, 53))
    assert "week 53 in 2014" in message and "--calendar" in message


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        (lambda t: t.assign(y="2014-15"), "--time y --week w"),
        (lambda t: t.assign(y="2014/2015").sort_values("w"), "--time y --week w"),
        (lambda t: t.assign(y=2014), "--time y --week w"),
        (lambda t: t.assign(w=t["w"].map("W{:02}".format))[::-1], "--time y --week w"),
        (lambda t: t.assign(epiweek=100 * t["y"] + t["w"]), "--time epiweek"),
        (lambda t: t.assign(t=t["y"].astype(str) + t["w"].map("-W{:02}".format)), "--time t"),
    ],
)
def test_each_way_to_write_a_winter_gives_the_same_rows(spec, change, flags):
    data = spec(f"t.csv --count n {flags}", t=change(winter(2014, 53))).data
    assert data["n"].tolist() == list(range(10, 17))
    assert data.times[0] == pd.Timestamp("2014-12-13")


def test_year_and_month_are_one_time(spec):
    table = "year,month,n\n2020,Nov,11\n2020,Dec,12\n2021,Jan,13\n2021,Mar,15\n2021,Apr,16\n"
    data = spec("t.csv --time year --time month --count n", t=table).data
    assert data.times.strftime("%y%m").tolist() == ["2011", "2012", "2101", "2102", "2103", "2104"]


def test_flags_take_times_as_the_table_writes_them(spec, refusal):
    found = spec("j_iso_weeks.csv --time week --count cases --until 2025-W50 --from 2025-W38")
    assert found.data["cases"][[0, -1]].tolist() == [5, 96]
    assert "such as 2026-W04" in refusal("j_iso_weeks.csv --time week --count cases --until soon")
    days = pd.DataFrame({"day": pd.date_range("2020-03-25", periods=20), "n": 50})
    line = "t.csv --time day --count n --until 03/04/2020"
    assert len(spec(line, t=days.assign(day=days["day"].dt.strftime("%d/%m/%Y"))).data) == 10
    assert "--until takes a day" in refusal(line, t=days)


def test_several_counts_each_have_a_scale_and_an_error(spec):
    found = spec("c_two_counts.csv --time year --count hares --count foxes")
    priors = {entry.name: entry.prior for entry in found.model.space.entries}
    assert {"hares_size", "foxes_size", "foxes_catchability"} < priors.keys()
    ratio = np.log(found.data["foxes"] / found.data["hares"]).mean()
    assert priors["foxes_catchability"].loc == pytest.approx(ratio, abs=1e-3)
    assert "measures of one population" in said(found)


@pytest.mark.parametrize(
    "flags",
    [
        "--removals a --removals b",
        "--horizon 2 --horizon=3",
        "--error poisson --error negbin",
        "--count other --sd se",
        "--sd se --limits a b",
        "--season 12 --process ricker",
        "--pool",
        "--prior a=1 --prior a=2",
        "--fill rain=nearest",
    ],
)
def test_flags_that_would_be_dropped_are_refused(flags):
    with pytest.raises(SystemExit, match="2"):
        parse(["forecast", "t.csv", *YEARLY.split(), *flags.split()])


def test_absent_weeks_stay_missing_unless_they_are_said_to_be_zero(spec):
    line = "d_absent_weeks.csv --time week_ending --count cases"
    with pytest.warns(ssm.DataWarning, match="10 of the 26 times are absent.*might mean zero"):
        assert np.isnan(spec(line).data["cases"]).sum() == 10
    assert spec(f"{line} --fill cases=0").data["cases"].mean() == pytest.approx(38 / 26)


def test_runs_of_zeros_among_large_counts_are_questioned(spec):
    with pytest.warns(ssm.DataWarning, match="0 at 2003 and 2004.*missing=0"):
        spec(f"t.csv {YEARLY}", t=yearly(count=[300, 280, 0, 0, 310, 290]))


def test_site_codes_stay_text(specs, refusal):
    frame = ssm.read_table(TABLES / "e_site_codes.csv")
    assert ssm.Data(frame, time="year", site="site").sites == ("01", "02")
    found = specs(f"e_site_codes.csv {YEARLY} --site site")
    assert {spec.options.site_name: spec.data["count"][0] for spec in found} == {
        "01": 34,
        "02": 112,
    }
    assert '--site "site", or --where "site=01"' in refusal(f"e_site_codes.csv {YEARLY}")
    table = pd.concat(yearly(site=name, count=[5] * 5) for name in ("1.1", "1.10", "NA"))
    names = [spec.options.site_name for spec in specs(f"t.csv {YEARLY} --site site", t=table)]
    assert names == ["1.1", "1.10", "NA"]


def test_each_separate_site_is_the_job_that_it_would_be_alone(specs, spec):
    table = pd.concat(
        [
            yearly(site="a", count=[np.nan, 5, 7, 6, 9, 8, np.nan]),
            yearly(1990, site="b", count=[1500.5, 0, 1700.25, 1600.5, 1400.75]),
            yearly(site="empty", count=[np.nan]),
        ]
    )
    with pytest.warns(ssm.DataWarning, match="no count to fit at empty"):
        found = specs(f"t.csv {YEARLY} --site site", t=table)
    assert [each.options.errors["count"] for each in found] == ["negbin", "lognormal"]
    for each in found:
        alone = spec(f"t.csv {YEARLY} --where site={each.options.site_name}")
        pd.testing.assert_frame_equal(each.data.to_frame(), alone.data.to_frame())
        assert each.model.process.a.prior.typical == alone.model.process.a.prior.typical


@pytest.mark.parametrize(
    ("flags", "by_site"),
    [("", {"a"}), ("--process exponential", {"r"}), ("--process ricker", {"r", "K"})],
)
def test_pooled_sites_end_together_and_keep_their_own_size(spec, flags, by_site):
    table = pd.read_csv(TABLES / "e_site_codes.csv", dtype=str)[1:-2]
    found = spec(f"t.csv {YEARLY} --site site --pool {flags}", t=table)
    assert found.data.lengths == (7, 8) and found.data.t[:, -1].tolist() == [2024, 2024]
    assert {entry.name for entry in found.model.space.entries if entry.by_site} == by_site


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--where kind=x --where plot=1", {"x / 01"}),
        ("--where plot=01 --where plot=02 --where Kind=Y", {"y / 01", "y / 02"}),
        ("--where plot!=02 --where plot!=03", {"x / 01", "y / 01"}),
    ],
)
def test_where_adds_up(specs, flags, kept):
    table = pd.concat(yearly(kind=k, plot=f"0{p}", count=[9] * 5) for k in "xy" for p in "123")
    found = specs(f"t.csv {YEARLY} --site kind --site plot {flags}", t=table)
    assert {spec.options.site_name for spec in found} == kept


def test_removals_above_the_counts_are_named_and_weighed(spec):
    rows = r"2018 \(57 from 46\), 2019 \(49 from 41\), 2020 \(38 from 29\) and 2024 \(33 from 28\)"
    with pytest.warns(ssm.DataWarning, match=rows):
        found = spec(f"f_removals_above_counts.csv {YEARLY} --removals removed")
    assert found.model.process.removal_weight.prior.high == pytest.approx(29 / 38, abs=1e-3)


def test_measurements_are_not_rounded(spec):
    found = spec("g_hectares.csv --time year --count hectares")
    assert found.data["hectares"].min() == 0.46 and "--error lognormal" in said(found)
    with pytest.warns(ssm.DataWarning, match='rounded.*error="lognormal"'):
        spec("g_hectares.csv --time year --count hectares --error negbin")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("h_missing_code.csv", '--missing "-999"'),
        ("h_years_across.csv", "--times-across count"),
        ("h_years_across.csv --times-across count", '--site "site"'),
        ("e_site_codes.csv --where site=03", "no row has site '03'. There are: '01', '02'"),
        ("l_driver_gaps.csv --driver rain_mm --method cloning", "2011, and has no value at 2018"),
        ("l_driver_gaps.csv --driver rain_mm --method cloning", '--fill "rain_mm=linear"'),
    ],
)
def test_an_error_names_the_flag_that_settles_it(refusal, line, advice):
    assert advice in refusal(f"{line} {YEARLY}")


def test_years_across_are_sites(specs):
    found = specs(f"h_years_across.csv {YEARLY} --times-across count --site site")
    assert [spec.options.site_name for spec in found] == list("ABCDEFGHIJ")
    assert found[3].data["count"][:2].tolist() == [226, 209]


def test_a_blank_standard_error_is_estimated(spec):
    found = spec("i_one_blank_se.csv --time year --count estimate --sd se --error normal")
    table = pd.read_csv(TABLES / "i_one_blank_se.csv")
    assert found.data["se"][6] == pytest.approx(1830 * (table["se"] / table["estimate"]).median())
    assert "no standard error at 2016" in said(found)


def test_limits_become_standard_errors(spec, refusal):
    low, high = [80.4, 100, 0, np.nan, 80.4], [119.6, 139.2, 296, np.nan, 119.6]
    line, table = f"t.csv {YEARLY} --limits", yearly(count=100, low=low, high=high)
    np.testing.assert_allclose(
        spec(f"{line} low high", t=table).data["count se"], [10, 20, 100, 15, 10], rtol=1e-4
    )
    assert "100 at year 2001, outside its limits" in refusal(f"{line} high low")


@pytest.mark.parametrize(
    ("rule", "values"), [("linear", [552.5, 549]), ("previous", [575, 668]), ("0", [0, 0])]
)
def test_a_drivers_gaps_are_filled_by_the_rule(spec, rule, values):
    found = spec(f"l_driver_gaps.csv {YEARLY} --driver rain_mm --fill rain_mm={rule}")
    assert found.data["rain_mm"][[4, 11]].tolist() == values
    assert "rain_mm_gaps" not in found.model.space.names and "2011 and 2018" in said(found)


def test_a_drivers_gaps_are_otherwise_estimated(spec):
    found = spec(f"l_driver_gaps.csv {YEARLY} --driver rain_mm")
    assert found.model.space.shapes["rain_mm_gaps"] == (2,) and "2011 and 2018" in said(found)
    assert isinstance(found.inputs["rain_mm"], ssm.Ensemble)


def test_a_trend_that_resampling_would_undo_is_told(spec):
    table = yearly(count=50, forest=100 - np.arange(12), rain=np.arange(12) % 3)
    told = said(spec(f"t.csv {YEARLY} --driver forest --driver rain", t=table))
    assert "forest has a trend" in told and "rain has a trend" not in told


def test_a_second_file_is_joined_on_time_and_site(specs):
    years = np.arange(2030, 2010, -1)
    rain = pd.concat(
        pd.DataFrame({"Year": years, "Site": site, "rain": years + shift})
        for site, shift in (("02", 0.5), ("01", 0))
    )
    line = f"e_site_codes.csv {YEARLY} --site site --join rain.csv --driver rain"
    for found, shift in zip(specs(line, rain=rain), (0, 0.5), strict=True):
        np.testing.assert_array_equal(found.data["rain"], np.arange(2017, 2025) + shift)
        np.testing.assert_array_equal(found.inputs["rain"], np.arange(2025, 2028) + shift)
    for found in specs(line, rain=rain[rain["Site"] == "01"].drop(columns="Site")):
        np.testing.assert_array_equal(found.data["rain"], np.arange(2017, 2025))


def test_a_second_files_dates_are_joined_to_their_weeks(spec):
    heat = pd.DataFrame(
        {"day": pd.date_range("2014-12-10", periods=7, freq="7D"), "heat": range(7)}
    )
    line = "t.csv --time y --week w --count n --join heat.csv --driver heat"
    assert spec(line, t=winter(2014, 53), heat=heat).data["heat"].tolist() == list(range(7))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2012, 2012, 2013], "2012 more than once"),
        ([2012, 2012.5, 2013], "fall between"),
        (["2012-01-01", "2013-01-01", "2014-01-01"], "not of the same kind"),
        ([1901, 1902, 1903], "no year from 2011 to 2024"),
    ],
)
def test_a_second_file_that_does_not_match_is_refused(refusal, times, message):
    line = f"a_no_blank_years.csv {YEARLY} --join rain.csv --driver rain"
    assert message in refusal(line, rain=pd.DataFrame({"year": times, "rain": [1, 2, 4]}))
