import datetime
import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import stancorr as sc
from stancorr.inputs import limits
from stancorr.inputs.reading import as_recording

CLEAN = """condition,trial,time,Fz,Cé
rest,2,-0.5,0.25,1234.5
rest,2,0,-1.125,-7
rest,2,0.5,,2.5
Übung,10,-0.5,4.5,0.125
Übung,10,0,5.5,-2000.25
Übung,10,0.5,6.5,9.75
"""
HEAD, *ROWS = CLEAN.splitlines()
Y = [[[0.25, 1234.5], [-1.125, -7], [np.nan, 2.5]], [[4.5, 0.125], [5.5, -2000.25], [6.5, 9.75]]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sc.read(path, **options)

    return write_and_read


def lines(*parts):
    return "\n".join(parts) + "\n"


def assert_clean(recording):
    assert_array_equal(recording.y, Y)
    assert recording.times.tolist() == [-0.5, 0, 0.5]
    assert recording.channels == ("Fz", "Cé")
    assert recording.conditions.tolist() == ["rest", "Übung"]


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed": CLEAN.replace("Ü", "U\u0308", 1),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal comma": GERMAN,
    "quoted decimal comma": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": GERMAN.replace("1234", "1.234").replace("2000", "2.000"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus signs": CLEAN.replace("-7", "(7)").replace("-1.125", "1.125-").replace("-", "−"),
    "sep line": "sep=;\n" + GERMAN,
    "header spelling": lines(" CONDITION ,Trial_ID,Time (s),Fz ,Cé", *ROWS),
    "savetxt header": "# " + CLEAN,
    "titles": lines("My study,,,,", "Date,2024-01-31", "Rate,256,Gain,2", '# 5" cap', "", CLEAN),
    "numbers on top": lines("1,6,256", CLEAN),
    "group names": lines("Design,,,Left,Right", CLEAN),
    "units": lines(HEAD, ",,s,µV,mV", *ROWS),
    "empty rows": lines(HEAD, "", *ROWS[:2], ",,,,", "  ", *ROWS[2:], ",,,,"),
    "repeated header": lines(HEAD, *ROWS[:3], HEAD, *ROWS[3:]),
    "footnote": CLEAN + "Exported by the amplifier\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "pandas index": lines("," + HEAD, *(f"{i},{row}" for i, row in enumerate(ROWS))),
    "R row names": lines(HEAD, *(f'"{i + 1}",{row}' for i, row in enumerate(ROWS))),
    "missing word": CLEAN.replace(",,", ",#N/A,"),
    "trial as float": CLEAN.replace(",2,", ",2.0,", 1),
    "rounding in times": CLEAN.replace("10,0.5", "10,0.5000000000000001"),
    "single quotes": re.sub(r"[^,\n]+", r"'\g<0>'", CLEAN),
    "text formulas": re.sub(r"[^,\n]+", r'="\g<0>"', CLEAN),
    "apostrophes": CLEAN.replace(",-", ",'-"),
    "rows in quotes": re.sub(r".+", r'"\g<0>"', CLEAN.replace("rest", '""rest""')),
    "Fortran exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "row names from 0": lines(HEAD, *(f"{i},{row}" for i, row in enumerate(ROWS))),
    "wordy header": lines("Condition:,trial_idx,TimeInSeconds,Fz,Cé", *ROWS),
    "a second time": lines(HEAD + ",time_ms", *(f"{row},{i}" for i, row in enumerate(ROWS))),
    "merged cells": re.sub(r"\n\w+,\d+,0", r"\n,,0", CLEAN),
}
WITH_WARNING = {
    "not UTF-8": CLEAN.encode("cp1252"),
    "row 5 is not UTF-8": CLEAN.encode().replace("Ü".encode(), b"\xdc", 1),
    "'Rest.' is taken to mean 'rest'": CLEAN.replace("rest", "Rest.", 1),
    "row 8 is a total": CLEAN + "Total,36,0,15.6,-760.4\n",
    "'Notes' has no numbers": lines(HEAD + ",Notes", *(row + ",ok; fine" for row in ROWS)),
    "row 5 holds only the text 'Block 2'": lines(HEAD, *ROWS[:3], "Block 2,,,,", *ROWS[3:]),
    "#DIV/0! counts as missing": CLEAN.replace(",,", ",#DIV/0!,"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", SAME)
def test_variants_read_like_the_clean_file(read, case):
    assert_clean(read(SAME[case]))


@pytest.mark.parametrize("message", WITH_WARNING)
def test_repairs_are_announced(read, message):
    with pytest.warns(UserWarning, match=message):
        assert_clean(read(WITH_WARNING[message]))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    delimiter=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    exponent=st.integers(-14, 6),
    digits=st.sampled_from([None, "%.17e"]),
)
def test_any_table_in_any_row_order_reads_back_exactly(
    tmp_path_factory, seed, delimiter, decimal, exponent, digits
):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(3, 6, 3)) * 10.0**exponent
    y[rng.random(y.shape) < 0.2] = np.nan
    table = pd.DataFrame(y.reshape(-1, 3), columns=["=A1", "$x$", "left, front"])
    table = table.assign(trial=np.repeat([1, 2, 10], 6), time=np.tile(np.arange(6) / 8, 3))
    table = table.iloc[rng.permutation(18), rng.permutation(5)]
    path = tmp_path_factory.mktemp("table") / "data.csv"
    table.to_csv(path, sep=delimiter, decimal=decimal, index=False, float_format=digits)
    assert_array_equal(sc.read(path).select(channels=["=A1", "$x$", "left, front"]).y, y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEAD, "no rows of numbers"),
        (bytes(range(256)), "not a text table"),
        (b"\xd0\xcf\x11\xe0 old workbook", "save it as xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:40], "damaged"),
        (CLEAN.replace("0.25,1", "oops,1"), "row 2, column 'Fz': 'oops' is not a number"),
        (CLEAN.replace("5.5", "5.5.5"), "row 6, column 'Fz'"),
        (CLEAN.replace("5.5", "inf"), "row 6, column 'Fz': 'inf' is infinite"),
        (CLEAN.replace("5.5", "5,5"), "row 6 has 6 cells"),
        (CLEAN.replace("-1.125", '"-1.125'), "row 3: a quotation mark"),
        (GERMAN.replace("5,5", "5.5"), "row 6, column 'Fz'.*another decimal mark"),
        (CLEAN.replace("2,0,", "2,,"), "row 3, column 'time'"),
        (CLEAN.replace("rest,2,0,", "rest,,0,"), "row 3, column 'trial' is empty"),
        (CLEAN.replace("2,0,", "2,0.5,"), "time 0.5 is repeated, in rows 3 and 4"),
        (CLEAN.replace("Cé", "Fz"), "'Fz' is repeated"),
        (CLEAN.replace("Fz", ""), "column 4 has numbers but no name"),
        ("a;b\n1,234;5,678\n2,345;6,789", "row 2, column 'a': '1,234' is ambiguous"),
        ("a;b\n1.234;5.678\n2.345;6.789", "row 2, column 'a': '1.234' is ambiguous"),
        ("date,a,b\n01/02/2024,1,2\n01/03/2024,3,4", "row 2, column 'date'.*day or the month"),
        ("date,a,b\n13/02/2024,1,2\n02/14/2024,3,4", "row 3.*month first, but row 2"),
        ("date,a,b\n24/01/02,1,2\n24/01/03,3,4", "which part is the year"),
        ("date,a,b\n2024-02-28,1,2\n2024-02-30,3,4", "row 3, column 'date'.*not a date"),
        ("time,0,1,2,3\nFz,1,2,3,5\nCz,4,3,2,2", "'Cz' in row 3.*Transpose"),
        ("101,205\n0.5,1.5\n2.5,3.5\n0.5,0.25", "row 1 has only whole numbers"),
    ],
)
def test_errors_name_the_cause_and_the_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("mark", ".,")
def test_whole_numbers_in_the_hundreds_show_what_groups_thousands(read, mark):
    content = f"a\tb\n431\t5{mark}000\n-2{mark}577\t1{mark}250"
    with pytest.warns(UserWarning, match="row 3, column 'a'.*taken as -2577"):
        assert read(content).y.tolist() == [[[431, 5000], [-2577, 1250]]]
    assert read(content, decimal=mark).y.tolist() == [[[431, 5], [-2.577, 1.25]]]


def test_cells_may_repeat_the_unit_of_their_header(read):
    content = "Time (ms),a [µV],b\n0 ms,1.5µV,2\n4 ms,-3 µV,4\n8 ms,,6"
    assert read(content).times.tolist() == [0, 4, 8]
    assert_array_equal(read(content).y[0, :, 0], [1.5, -3, np.nan])
    with pytest.raises(ValueError, match=r"row 3.*'4 s' is not a number"):
        read(content.replace("4 ms", "4 s"))


def test_options_settle_ambiguous_files(read):
    assert read("a;b\n1,234;5\n2,345;6", decimal=",").y[0, 0, 0] == 1.234
    assert read("a;b\n1,234;5\n2,345;6", decimal=".").y[0, 0, 0] == 1234
    dated = "date,a,b\n01/02/2024,1,2\n01/03/2024,3,4"
    assert read(dated, dayfirst=True).elapsed[1] == 29
    assert read(dated, dayfirst=False).elapsed[1] == 1
    assert read("101,205\n0.5,1.5\n2.5,3.5", header=1).channels == ("101", "205")
    assert read("ř,b\n1,2\n3,4".encode("cp1250"), encoding="cp1250").channels == ("ř", "b")
    assert np.isnan(read("a,b\n-999,2\n3,4", missing=-999).y).sum() == 1
    renamed = lines("task,sweep,lag,Fz,Cé", *ROWS)
    assert_clean(read(renamed, condition="task", trial="sweep", time="lag"))
    assert read(CLEAN.replace("5.5", "oops"), channels=["cé"]).channels == ("Cé",)
    with pytest.raises(ValueError, match="sheet option does not apply"):
        read(CLEAN, sheet="data")


@pytest.mark.parametrize(
    ("names", "code"), [(("Лобный", "Теменной"), "cp1251"), (("前頭葉の電極", "後頭部"), "cp932")]
)
def test_other_scripts_in_their_code_pages(read, names, code):
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert read(lines(",".join(names), "1,2", "3,4").encode(code)).channels == names


DAYS = [datetime.datetime(2024, 3, day) for day in (1, 12, 13, 28)]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y"),
        *("%m/%d/%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%d. März %Y"),
        *("%d%b%Y", "%Y-%m-%dT01:00:00+01:00", "%m/%d/%Y %I:%M %p", "%Y-%m-%d 00:00:00 UTC"),
        *("%Y-%b-%d", "%Y%m%dT%H%M%S", "%a %b %d %H:%M:%S %Y", "%Y年%m月%d日"),
    ],
)
@pytest.mark.parametrize("name", ["Date", "", "Handelstag"])
def test_date_spellings(read, spelling, name):
    if (spelling, name) == ("%Y%m%d", "Handelstag"):
        name = "time"
    rows = [f"{day:{spelling}};{day.day};0" for day in DAYS]
    recording = read(lines(f"{name};a;b", *reversed(rows)))
    assert_array_equal(recording.times, np.array(DAYS, "datetime64[ns]"))
    assert recording.y[0, :, 0].tolist() == [1, 12, 13, 28]


@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y%m", "%YM%m", "%m/%Y", "%b %Y", "%Y年%m月"])
def test_months(read, spelling):
    months = np.arange("2023-11", "2024-03", dtype="M8[M]")
    recording = read(lines("date,a,b", *(f"{month:{spelling}},1,2" for month in months.tolist())))
    assert_array_equal(recording.times, months)


def test_serial_numbers_are_dates_only_under_a_dates_name(read):
    body = ",a,b\n45352.25,1,2\n45352.5,3,4"
    assert read("datetime" + body).times[0] == np.datetime64("2024-03-01T06:00")
    with pytest.warns(UserWarning, match=r"spreadsheet's date \(2024-03-01\), rename"):
        assert read("time" + body).times.tolist() == [45352.25, 45352.5]


@pytest.fixture
def shuffled():
    """Whole numbers, as from a converter, which must not be mistaken for a clock or a label."""
    y = np.random.default_rng(1).integers(-6, 7, size=(3, 10, 3))
    table = pd.DataFrame(y.reshape(-1, 3), columns=["Fz", "Cz", "Pz"])
    table = table.assign(trial=np.repeat(range(3), 10), time=np.tile(np.arange(10) / 250, 3))
    return y, table.sample(frac=1, random_state=1)


@pytest.mark.parametrize("name", ["T", "SECONDS", "latency", "Sample"])
def test_a_time_by_another_name_is_found_in_any_row_order(read, shuffled, name):
    y, table = shuffled
    with pytest.warns(UserWarning, match=f"'{name}' steps evenly"):
        assert_array_equal(read(table.rename(columns={"time": name}).to_csv(index=False)).y, y)
    assert read(table.drop(columns="time").to_csv(index=False)).channels == ("Fz", "Cz", "Pz")


def test_labels_and_row_numbers_are_not_channels(read, shuffled):
    y, table = shuffled
    coded = table.assign(stimulus=table["trial"] % 2).to_csv(index=False)
    with pytest.warns(UserWarning, match="'stimulus' has one value for each trial.*condition"):
        assert_array_equal(read(coded).y, y)
    assert read(coded, condition="stimulus").conditions.tolist() == ["0", "1", "0"]
    assert read(coded, channels=["Fz", "stimulus"]).channels == ("Fz", "stimulus")
    with pytest.warns(UserWarning, match="'No.' numbers the rows"):
        assert_array_equal(read(table.to_csv(index_label="No.")).y, y)


def test_times_of_day(read):
    assert read("time,a,b\n23:59:59.5,1,2\n00:00:01,3,4").times.tolist() == [86399.5, 86401]
    apart = read("Date,Time,a,b\n2024-03-01,9:30 PM,1,2\n2024-03-02,9:30 AM,3,4")
    assert_array_equal(apart.times, np.array(["2024-03-01T21:30", "2024-03-02T09:30"], "M8[ns]"))
    assert_array_equal(read("date,a,b\n45352,1,2\n45363,3,4").times, np.array(DAYS[:2], "M8[ns]"))


def test_trials_of_unequal_length_and_numbers_that_restart(read):
    recording = read(
        lines(
            "subject,condition,trial,a,b",
            *("1,go,1,1,2", "1,go,1,3,4", "1,stop,1,5,6", "2,go,1,7,8", "2,go,1,9,0"),
        )
    )
    assert recording.conditions.tolist() == ["go", "stop", "go"]
    assert_array_equal(recording.y[..., 0], [[1, 3], [5, np.nan], [7, 9]])


def test_trials_on_a_running_clock_are_aligned(read):
    with pytest.warns(UserWarning, match="counted from its start"):
        recording = read("trial,time,a,b\n1,10.1,1,2\n1,10.2,3,4\n2,20.7,5,6\n2,20.8,7,8")
    assert recording.y[..., 0].tolist() == [[1, 3], [5, 7]]


def test_headers_that_are_numbers_or_absent(read):
    assert read("0,1\n0.5,1.5\n2.5,3.5").channels == ("0", "1")
    assert read("time,7,9\n0,0.5,1.5\n1,2.5,3.5").channels == ("7", "9")
    assert read("GE,T,t\n0.5,0.5,1\n2.5,3.5,2").channels == ("GE", "T")
    assert read("0.5 1.5\n2.5 3.5").y.tolist() == [[[0.5, 1.5], [2.5, 3.5]]]
    with pytest.warns(UserWarning, match="column 1 steps evenly"):
        recording = read(lines(*(f"{i / 4},{i % 3}.5,{i % 2}.5" for i in range(8))))
    assert recording.y.shape == (1, 8, 2) and recording.times[-1] == 1.75


def test_a_channel_may_be_named_like_a_label(read):
    recording = read("Year,Index,ROI,id\n2001,1.5,2.5,1\n2003,3.5,0.5,2")
    assert recording.channels == ("Index", "ROI")
    assert recording.times.tolist() == [2001, 2003]


def test_a_first_row_of_missing_values_is_data(read):
    recording = read("date,a,b\n2024-03-01,,\n2024-03-02,1,2\n2024-03-03,3,4")
    assert_array_equal(recording.y[0, :, 0], [np.nan, 1, 3])
    assert_array_equal(read("a,b\nNA,NA\n1,2\n3,4\nNA,NA").y[0, :, 0], [np.nan, 1, 3, np.nan])


def test_a_row_for_each_channel(read):
    recording = read("time,channel,value\n0,Fz,1\n0,Cz,2\n1,Cz,4\n1,Fz,3")
    assert recording.channels == ("Cz", "Fz")
    assert recording.y.tolist() == [[[2, 1], [4, 3]]]


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("data")
    for row in (["A title"], [], [None, "Date", "=A1", 7]):
        sheet.append(row)
    for day in DAYS:
        sheet.append([None, day, day.day + 0.125, "0,5"])
    book.save(path := tmp_path / "data.XLSX")
    recording = sc.read(path)
    assert recording.channels == ("=A1", "7")
    assert_array_equal(recording.times, np.array(DAYS, "datetime64[ns]"))
    assert recording.y[0, 1].tolist() == [12.125, 0.5]

    book.copy_worksheet(sheet)["C5"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match="set the sheet option"):
        sc.read(path)
    assert_array_equal(sc.read(path, sheet="data").y, recording.y)
    with pytest.raises(ValueError, match=r"row 5.*'=1\+1' is not a number"):
        sc.read(path, sheet="data Copy")


def test_text_in_a_workbook_can_be_ambiguous(tmp_path):
    path = tmp_path / "data.xlsx"
    pd.DataFrame({"a": ["1.234", "2.345"], "b": [1, 2]}).to_excel(path, index=False)
    with pytest.raises(ValueError, match=r"row 2, column 'a': '1\.234' is ambiguous"):
        sc.read(path)


@pytest.mark.parametrize("limit", ["TABLE_BYTES", "TABLE_CELLS", "ARRAY_VALUES"])
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(ValueError, match=r"too large.*the limit is 10\b"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("names", "first", "second", "expected"),
    [
        ("Year,Month", "1999,12", "2000,1", ["1999-12", "2000-01"]),
        ("month,year", "Dec,1999", "January,2000", ["1999-12", "2000-01"]),
        ("DAY,MONTH,YEAR", "2,1,2000", "1,2,2000", ["2000-01-02", "2000-02-01"]),
        ("year,month,day,hour", "2000,1,2,0", "2000,1,2,13", ["2000-01-02T00", "2000-01-02T13"]),
        (
            "year,month,day,time",
            "2000,1,2,9:00",
            "2000,1,3,8:00",
            ["2000-01-02T09", "2000-01-03T08"],
        ),
        ("year,month,date", "2000,1,2000-01-05", "2000,1,2000-01-09", ["2000-01-05", "2000-01-09"]),
    ],
)
def test_a_date_may_be_spread_over_columns(read, tmp_path, names, first, second, expected):
    from_file = read(lines(f"{names},u,v", f"{second},2.5,3.5", f"{first},0.5,1.5"))
    for recording in (from_file, as_recording(pd.read_csv(tmp_path / "data.csv"))):
        assert_array_equal(recording.times, np.array(expected, dtype="datetime64[ns]"))
        assert recording.channels == ("u", "v")
        assert_array_equal(recording.y, [[[0.5, 1.5], [2.5, 3.5]]])


def test_calendar_columns_can_have_another_purpose_and_their_faults_are_placed(read):
    rows = [f"{year},{month},0.5,1.5" for year in (2000, 2001) for month in (1, 2, 3)]
    assert read(lines("year,month,u,v", *rows), trial="year", time="month").y.shape == (2, 3, 2)
    with pytest.raises(ValueError, match=r"row 8, column 'date \(year, month\)': '2001-13-1'"):
        read(lines("year,month,u,v", *rows, "2001,13,0.5,1.5"))


@pytest.mark.parametrize("note", ["Copyright 2024", "Updated 2024 by the lab", "March 2024"])
@pytest.mark.parametrize("times", [(1, 2), ("2024-01-01", "2024-01-02")])
def test_a_footnote_may_resemble_a_date(read, note, times):
    recording = read(lines("time,u,v", *(f"{time},0.5,1.5" for time in times), "", note))
    assert_array_equal(recording.y, [[[0.5, 1.5]] * 2])


def test_numbered_months_are_told_from_counts_in_an_unnamed_column(read):
    months = pd.date_range("1999-07", periods=15, freq="MS")
    assert_array_equal(read(lines(",u,v", *months.strftime("%Y%m,0.5,1.5"))).times, months)
    counts = range(199901, 199916)
    assert_array_equal(read(lines(",u,v", *(f"{n},0.5,1.5" for n in counts))).times, counts)
