import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from ssm_jax import Data, DataError, DataWarning
from ssm_jax.io.table import limits, match_column, read_table
from tests.outside import shared_path, shared_table

CLEAN = "year,count,rain\n2001,1200,1.5\n2002,,2.25\n2003,987,-0.5\n"
EXPECTED = pd.DataFrame(
    {"year": [2001, 2002, 2003], "count": [1200, np.nan, 987], "rain": [1.5, 2.25, -0.5]}
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def column(cells, name="x", separator=","):
    rows = [f'{i + 1}{separator}"{cell}"' for i, cell in enumerate(cells)]
    return "\n".join([f"t{separator}{name}", *rows])


FORMS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "aligned by spaces": "year  count rain\n2001   1200  1.5\n2002     NA 2.25\n2003    987 -0.5\n",
    "export details": "Source,Park Service\nExported,2024-01-05\nRows,3\n\n" + CLEAN,
    "numbers above the header": "Location,44.8,-110.6\n" + CLEAN,
    "group names": "When,Measured,Measured\n" + CLEAN,
    "open quote in a comment": '# said, "roughly\n' + CLEAN,
    "header in a comment": "# made by numpy\n# " + CLEAN,
    "row commented out": CLEAN + "#2004,5,5\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "footnote": CLEAN + "\nSource: the park,,\n",
    "row of dashes": CLEAN.replace("2001", "-,-,-\n2001"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing separator on rows": "year,count,rain\n2001,1200,1.5,\n2002,,2.25,\n2003,987,-0.5,\n",
    "typographic": CLEAN.replace("1200", "1\u2019200").replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("987", "\uff19\uff18\uff17"),
    "legacy no-break space": CLEAN.replace("1200", "1\xa0200").encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_read_as_the_clean_table(read, form):
    assert_frame_equal(read(FORMS[form]), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Total,2187,3.25\n", r"Line 5 \('Total'\) was left out as a summary"),
        (CLEAN.replace("2001", ",birds,(mm)\n2001"), r"Line 2 .* left out as units"),
        (CLEAN.replace("2001", "yr,birds,mm\n2001"), r"Line 2 .* left out as units"),
    ],
)
def test_rows_that_are_left_out_are_named(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("year,count\n", "no rows below"),
        ("2001,5\n2002,6\n", "no header: line 1"),
        (CLEAN.replace("1200", "1,200"), "Line 2 has 4 cells"),
        ("year,count,note\n2001,1,200,\n2002,987,\n", "Line 2 has 4 cells"),
        ("year count rain\n2001 5 1\n2002 2\n2003 6 1\n", "Line 3 has 2 cells"),
        (CLEAN.replace("1200", '"1200'), "Line 2 .* quotation mark"),
        ('year,count,note\n2001,5,"\n2002,6,"\n2003,7,\n', "Line 2 .* quotation mark"),
        (CLEAN + "\nPlot B\n" + CLEAN, "second table begins on line 7.*last_line=4.*header_line=7"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old xls"),
        (b"PK\x03\x04cut short", "not an xlsx workbook"),
        (b"PAR1cut short", "damaged or unfinished Parquet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(DataError, match=rf"^table\.csv: .*{message}"):
        read(content)


def test_line_options_choose_among_stacked_tables(read):
    stacked = CLEAN + "\nyear,hares\n1990,4\n"
    assert_frame_equal(read(stacked, last_line=4), EXPECTED)
    assert read(stacked, header_line=6).to_dict("list") == {"year": [1990], "hares": [4]}


def test_a_wrong_path_gets_the_nearest_name(tmp_path):
    (tmp_path / "bison.csv").write_text(CLEAN)
    with pytest.raises(DataError, match=r"no such file.*Did you mean 'bison\.csv'"):
        read_table(tmp_path / "bisons.csv")
    with pytest.raises(DataError, match="cannot be read"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    "option", [{"decimal": ";"}, {"date_order": "dm"}, {"separator": ";;"}, {"header_line": 0}]
)
def test_bad_options_are_named(read, option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must be"):
        read(CLEAN, **option)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("year,count\n2001,5\n", {"year": [2001], "count": [5]}),
        ("count\n5\n6\n", {"count": [5, 6]}),
        ("year,1,2,3\n2001,5,6,7\n", {"year": [2001], "1": [5], "2": [6], "3": [7]}),
        (
            "year,1991,1992,1993\n2001,5,6,7\n",
            {"year": [2001], "1991": [5], "1992": [6], "1993": [7]},
        ),
        ("#,count\n1,5\n2,6\n", {"#": [1, 2], "count": [5, 6]}),
        ("site,n\n#1,5\n#2,6\n", {"site": ["#1", "#2"], "n": [5, 6]}),
        ("site,n\nTotal,5\nA,2\nTotal,6\n", {"site": ["Total", "A", "Total"], "n": [5, 2, 6]}),
        ('"t" "n"\n"1" 7 5\n"2" 8 6\n', {"column_1": [1, 2], "t": [7, 8], "n": [5, 6]}),
        ('t,"bird\ncount",note\n1,5,"a,\nb"\n', {"t": [1], "bird count": [5], "note": ["a,\nb"]}),
        ("t,who\n1,Hobbs; Geremia\n2,A; B\n", {"t": [1, 2], "who": ["Hobbs; Geremia", "A; B"]}),
        ("k,a,b\n1,lost,gone\n2,5,6\n", {"k": [1, 2], "a": ["lost", 5], "b": ["gone", 6]}),
        (
            "t,n\n1,5\n2,5\n3?,\n",
            {"t": [1, 2, "3?"], "n": [5, 5, pytest.approx(np.nan, nan_ok=True)]},
        ),
        ("t,n\n1,lost\n2,5\n3,6\n", {"t": [1, 2, 3], "n": ["lost", 5, 6]}),
    ],
)
def test_unusual_tables_keep_every_row_and_name(read, content, expected):
    assert read(content).to_dict("list") == expected


def test_doubtful_layouts_warn(read):
    with pytest.warns(DataWarning, match="Line 4 has only 2 of 3 cells"):
        assert read(CLEAN[:-7])["count"].iloc[-1] == 98
    with pytest.warns(DataWarning, match="Several columns are named 'n'"):
        assert list(read("t,n,n\n1,2,3\n")) == ["t", "n_2", "n_3"]
    with pytest.warns(DataWarning, match="Line 3 .* left out as a comment"):
        read("site,year,n\nA,2001,5\n#2,2001,6\n")


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1.234", "12"], ",", [1.234, 12]),
        (["1.234", "5.678"], "\t", [1.234, 5.678]),
        (["1,234", "1,234,567"], ",", [1234, 1234567]),
        (["1,234", "0,567"], ";", [1.234, 0.567]),
        (["1.234", "2.000,5"], ";", [1234, 2000.5]),
        (["12,34,567", "1,234"], ",", [1234567, 1234]),
        (["1,5E-3", "+2"], ";", [0.0015, 2]),
    ],
)
def test_a_column_proves_its_decimal_mark(read, cells, separator, expected):
    assert read(column(cells, separator=separator))["x"].tolist() == expected


@pytest.mark.parametrize(
    ("cell", "separator", "as_point", "as_comma"),
    [("1,234", ",", 1234, 1.234), ("1.234", ";", 1.234, 1234), ("1.234", "\t", 1.234, 1234)],
)
def test_a_doubtful_number_is_asked_about(read, cell, separator, as_point, as_comma):
    content = column(["987", cell], separator=separator)
    message = f"""'x' has '{cell}' on line 3.*decimal="." if it is {as_point}, or decimal=","""
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, decimal=".")["x"].tolist() == [987, as_point]
    assert read(content, decimal=",")["x"].tolist() == [987, as_comma]


def test_one_mistyped_cell_does_not_rescale_its_column(read):
    with pytest.raises(DataError, match="'1,234' on line 2"):
        read('year,n,rain\n2001,"1,234",1.5\n2002,"1,23",2.5\n2003,"2,345",1\n')


@pytest.mark.parametrize("text", ["about 40", "#DIV/0!", "12²", "<5", "none", "40 kg"])
def test_text_in_a_count_is_kept_for_data_to_name(read, text):
    frame = read(f"year;n\n2001;1,5\n2002;{text}\n2003;2,5\n")
    with pytest.raises(DataError, match=f"{re.escape(repr(text))} at year 2002"):
        Data(frame, "year")["n"]


@pytest.mark.parametrize("code", ["-999", "-9999.0", "999.99", "9999", "-99", "-9", "1e20", "inf"])
def test_missing_value_codes_warn_until_settled(read, code):
    content = column(["3", "0", code, "2.5"])
    with pytest.warns(DataWarning, match="'x' has .* on line 4") as caught:
        read(content)
    advised = re.search('missing="(.*)"', str(caught[0].message))[1]
    np.testing.assert_array_equal(read(content, missing=advised)["x"], [3, 0, np.nan, 2.5])
    assert read(content, missing=[])["x"][2] == float(code)


def test_nines_among_their_like_are_not_codes(read):
    assert read(column([310, 999, 870, 99]))["x"].tolist() == [310, 999, 870, 99]
    assert read(column([-9, -3, 4, 8]))["x"].tolist() == [-9, -3, 4, 8]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2020-01", "2020-02"], ["2020-01-01", "2020-02-01"]),
        (["2020M12", "1/2021"], ["2020-12-01", "2021-01-01"]),
        (["Dec-19", "Jan-20"], ["2019-12-01", "2020-01-01"]),
        (["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        (["2020Q4", "Q1 2021"], ["2020-10-01", "2021-01-01"]),
        (["Friday, March 6th, 2020", "7 Sept. 2020"], ["2020-03-06", "2020-09-07"]),
        (["1/31/60", "1/31/88", "1/31/16"], ["1960-01-31", "1988-01-31", "2016-01-31"]),
        (["1/1/2019", "1/1/2020"], ["2019-01-01", "2020-01-01"]),
        (["3/14/2020 12:30 AM", "3/4/2020 1:05 PM"], ["2020-03-14 00:30", "2020-03-04 13:05"]),
        (["31/01/2020 23:00", "31/01/2020 24:00"], ["2020-01-31 23:00", "2020-02-01"]),
        (["4 Mar 2020 6:00 pm -05:30"], ["2020-03-04 23:30Z"]),
        (["2020-03-04T06:00:30Z"], ["2020-03-04 06:00:30Z"]),
        (["2020-03-04T00:00:00+02:00"], ["2020-03-04"]),
        (["20201231", "20210101"], ["2020-12-31", "2021-01-01"]),
        (["202012", "202101"], ["2020-12-01", "2021-01-01"]),
    ],
)
def test_spellings_of_dates(read, cells, expected):
    assert read(column(cells, "date"))["date"].tolist() == list(map(pd.Timestamp, expected))


@pytest.mark.parametrize("cells", [["2001-02", "2002-03"], ["Jan-08", "Jan-15"], ["10-12", "3-4"]])
def test_what_only_looks_like_a_date_stays_text(read, cells):
    assert read(column(cells))["x"].tolist() == cells


def test_a_doubtful_date_is_asked_about(read):
    content = column(["03/03/2020", "03/04/2020"], "date")
    message = "'03/04/2020' on line 3.*dmy\" if it is 3 April 2020.*mdy\" if it is 4 March 2020"
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, date_order="dmy")["date"][1] == pd.Timestamp("2020-04-03")
    assert read(content, date_order="mdy")["date"][1] == pd.Timestamp("2020-03-04")
    assert read("from,to\n03/04/2020,13/04/2020\n")["from"][0] == pd.Timestamp("2020-04-03")
    with pytest.raises(DataError, match='date_order="ymd" if it is 5 January 2024'):
        read(column(["24-01-05", "24-01-12", "24-01-19"]))


def test_an_impossible_date_is_the_one_that_data_names(read):
    frame = read(column(["30/01/2020", "31/02/2020", "30/03/2020"], "date"))
    with pytest.raises(DataError, match="'31/02/2020' in row 2"):
        Data(frame, "date")


def test_day_numbers_are_dates_only_under_that_name(read):
    with pytest.warns(DataWarning, match="43831 is 2020-01-01"):
        assert read(column([43831, 43832], "Date"))["Date"][1] == pd.Timestamp("2020-01-02")
    assert read(column([43831, 43832]))["x"].tolist() == [43831, 43832]


def test_code_pages(read):
    western = "année;forêt\n2001;5\n".encode("cp1252")
    with pytest.warns(DataWarning, match="read as cp1252, which gives 'année'"):
        assert list(read(western)) == ["année", "forêt"]
    russian = "год наблюдения;численность оленей в заповеднике\n2001;5\n"
    assert read(russian.encode("cp1251"), encoding="cp1251").columns[0] == "год наблюдения"
    with pytest.warns(DataWarning, match="encoding="):
        assert read(russian.encode("cp1251")).to_numpy().tolist() == [[2001, 5]]
    with pytest.raises(DataError, match="is unknown"):
        read(western, encoding="western")


@pytest.mark.parametrize("header", ["€;£", "Łódź;żółć", "年;個体数", "charset=cp1252;é"])
def test_valid_utf_8_is_never_taken_for_another_encoding(read, header):
    assert list(read(f"{header}\n2000;0,5\n")) == header.split(";")


@pytest.mark.parametrize("encoding", ["cp932", "utf-16-le"])
def test_an_unusual_encoding_is_asked_for(read, encoding):
    content = "年;数、頭\n2001;5\n".encode(encoding)
    with pytest.raises(DataError, match=f'encoding="{encoding}"'):
        read(content)
    assert read(content, encoding=encoding).to_dict("list") == {"年": [2001], "数、頭": [5]}


def test_times_across_become_a_panel(read):
    content = "site,2002,2001,2000\nA,1,2,3\nB,4,,6\n"
    with pytest.warns(DataWarning, match="run across.*times_across="):
        assert read(content).shape == (2, 4)
    data = Data(read(content, times_across="n"), "year", site="site")
    np.testing.assert_array_equal(data["n"], [[3, 2, 1], [6, np.nan, 4]])
    monthly = read("site,Jan 2020,Feb 2020\nA,1,2\n", times_across="n")
    assert monthly["date"].tolist() == [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-02-01")]
    with pytest.raises(DataError, match="No header is a year"):
        read(CLEAN, times_across="n")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_workbooks(tmp_path):
    rows = [["A title"], [], [None, "t", "n", "typed"], [None, 1, 1.234, "1,5"], [None, 2, 56, "-"]]
    expected = pd.DataFrame({"t": [1, 2], "n": [1.234, 56], "typed": [1.5, np.nan]})
    assert_frame_equal(read_table(workbook(tmp_path, notes=[["Read me"]], data=rows)), expected)

    path = workbook(tmp_path, north=[["t"], [1], [2]], south=rows)
    with pytest.warns(DataWarning, match="'north', 'south'.*sheet="):
        assert list(read_table(path)) == ["t"]
    assert_frame_equal(read_table(path, sheet="south"), expected)
    with pytest.raises(DataError, match="Did you mean 'south'"):
        read_table(path, sheet="South ")
    with pytest.warns(DataWarning, match="formulas whose values were never computed"):
        read_table(workbook(tmp_path, data=[["t", "n"], [1, 2], [2, "=B2*2"]]))


def test_parquet_keeps_its_index_and_reads_its_text_and_codes(tmp_path):
    stored = EXPECTED.assign(
        count=np.float32([1200, -999.9, 987]), rain=["1,5", "2,25", "-0,5"]
    ).set_index("year")
    stored.to_parquet(path := tmp_path / "table.parquet")
    with pytest.warns(DataWarning, match='missing="-999.9"'):
        read_table(path)
    assert_frame_equal(read_table(path, missing=-999.9), EXPECTED, check_dtype=False)


@pytest.mark.parametrize("form", ["csv", "csv.gz", "xlsx", "parquet"])
@pytest.mark.parametrize(("limit", "unit"), [("ROWS", "rows"), ("CELLS", "cells")])
def test_limits_on_rows_and_cells(tmp_path, monkeypatch, form, limit, unit):
    path = tmp_path / f"table.{form}"
    write = {"xlsx": EXPECTED.to_excel, "parquet": EXPECTED.to_parquet}.get(form, EXPECTED.to_csv)
    write(path, index=False)
    assert_frame_equal(read_table(path), EXPECTED)
    monkeypatch.setattr(limits, f"MAX_{limit}", 2)
    with pytest.raises(DataError, match=f"over the limit of 2 {unit}"):
        read_table(path)


def test_the_limit_on_size_counts_unpacked_bytes(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", CLEAN * 100)
    packed = gzip.compress(CLEAN.encode() * 100), (tmp_path / "big.xlsx").read_bytes()
    assert max(map(len, packed)) < 1000
    for content in (CLEAN * 100, *packed):
        with pytest.raises(DataError, match="over the limit of 1,000 bytes"):
            read(content)


def test_match_column():
    headers = ["YEAR", "Jan Precip (in)", "# does", "% does", "N", "n", "count.sd", "Count SD"]
    assert match_column("year", headers) == "YEAR"
    assert match_column("jan_precip_in", headers) == "Jan Precip (in)"
    assert match_column("%DOES", headers) == "% does"
    assert match_column("n", headers) == "n"
    with pytest.raises(DataError, match=r"could mean 'count\.sd' or 'Count SD'"):
        match_column("count_sd", headers)
    with pytest.raises(DataError, match="Did you mean 'YEAR'"):
        match_column("yeer", headers)


def as_found(name, **options):
    return read_table(shared_path(f"data/as_found/{name}.csv"), **options)


def test_real_files_that_read():
    reindeer = shared_table("data/as_found/reindeer_semicolons.csv", sep=";")
    assert_frame_equal(as_found("reindeer_semicolons"), reindeer)
    tits = as_found("great_tit_comments").rename(columns={"pop": "count"})
    assert_frame_equal(tits, shared_table("data/parus.csv"))


def test_real_files_that_warn():
    name = "sea_temperature_title_row"
    with pytest.warns(DataWarning, match=r"'FEB' has 999\.99 on line 3.*missing=") as caught:
        as_found(name)
    assert len(caught) == 1
    expected = shared_table(f"data/as_found/{name}.csv", skiprows=1, na_values=[999.99])
    assert_frame_equal(as_found(name, missing=999.99), expected)

    with pytest.warns(DataWarning, match="run across.*times_across="):
        as_found("salmon_years_across")
    panel = as_found("salmon_years_across", times_across="n").set_index(["Watershed.full", "year"])
    assert len(panel) == 33 * 14
    assert panel.loc[("Battle Creek", 2014), "n"] == 27064


def test_real_files_that_are_refused():
    ranges = as_found("salmon_year_ranges")
    with pytest.raises(DataError, match="SPAWN_PERIOD' has 'Nov 1970 - Apr 1971' in row 1"):
        Data(ranges, "LATE-FALL_SPAWN_PERIOD")
    with pytest.raises(DataError, match=r"second table begins on line 15.*last_line=14"):
        as_found("deer_stacked_tables")
    assert as_found("deer_stacked_tables", header_line=15)["YEAR"].tolist() == [2012] * 11
    with pytest.warns(DataWarning, match="Line 2"):
        assert as_found("deer_stacked_tables", last_line=14)["YEAR"].tolist() == [2013] * 11


def test_codes_keep_their_zeros_and_parts_of_dates_do_not(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "fips,month,n,share\n01,01,0,0.5\n20,02,7,01\nUS,03,9,1\n"
    )
    frame = read_table(path)
    assert frame["fips"].tolist() == ["01", "20", "US"]
    assert frame.iloc[1, 1:].tolist() == [2, 7, 1]
