import csv
import gzip
import sys
import tracemalloc
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tagma_core.data import tables
from tagma_core.data.tables import read_table
from tagma_core.errors import UsageError
from tests.support.table_forms import DATE_FORMS, FORMS, parquet, text, workbook

STOPS = [
    ["vehicle", "arrival", "energy_kwh"],
    ["Zoë", "2015-10-01 09:04:00", "5.125"],
    ["ev, blue", "2015-10-02 00:22:52", "1234.5"],
    ['the "van"', "2015-10-13 12:23:19", "-0.25"],
    ["ev-3", "2015-10-04 22:58:45", "7"],
]
REAL_STOPS = Path(__file__).parents[4] / "shared" / "data" / "workplace-charging-day.csv"
EVERY_FORM = FORMS | DATE_FORMS


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "site.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def since_1970(moment):
    return datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp()


@pytest.mark.parametrize("expect", [(), ("energy_kwh",)])
@pytest.mark.parametrize("form", EVERY_FORM)
def test_every_form_of_a_table_reads_as_the_clean_one(read, form, expect):
    table = read(EVERY_FORM[form](STOPS), expect=expect)
    assert sorted(name.lower() for name in table.columns) == sorted(STOPS[0])
    assert table.text("vehicle") == [row[0] for row in STOPS[1:]]
    assert table.times("arrival").seconds.tolist() == [since_1970(row[1]) for row in STOPS[1:]]
    assert table.numbers("Energy kWh").tolist() == [5.125, 1234.5, -0.25, 7]


@pytest.mark.skipif(not REAL_STOPS.exists(), reason="the published charging stops are not here")
@pytest.mark.parametrize("form", EVERY_FORM)
def test_every_form_of_the_published_stops_gives_the_same_stays_and_energies(read, form):
    rows = list(csv.reader(REAL_STOPS.read_text().splitlines()))
    table = read(EVERY_FORM[form](rows))
    arrival, departure = (table.times(name, relative=True).seconds for name in ("arrival", "departure"))
    assert (arrival % 86400).tolist() == [since_1970(row[1]) % 86400 for row in rows[1:]]
    assert (departure - arrival).tolist() == [since_1970(row[2]) - since_1970(row[1]) for row in rows[1:]]
    assert table.numbers("energy_kwh").tolist() == [float(row[3]) for row in rows[1:]]


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("a,b\n1.234,x\n", {}, [1.234]),
        ("a;b\n５．５;x\n", {}, [5.5]),
        ("a;b\n1.234;x\n2.345,5;y\n", {}, [1234, 2345.5]),
        ("a;b\n1.234;0,5\n", {}, [1234]),
        ("a;b\n1,234;0,5\n", {}, [1.234]),
        ('a,b\n"1,234",0.5\n', {}, [1234]),
        ("a;b\n1,234;x\n", {"decimal": ","}, [1.234]),
        ("a;b\n1,234;x\n", {"decimal": "."}, [1234]),
        ("a;b\n1\u202f234,5;x\n−3;x\n12,5 %;x\n1,5E+03;x\n", {}, [1234.5, -3, 0.125, 1500]),
        ("a;b\n1'234.5;x\n12,34,567;x\n５．５;x\n", {}, [1234.5, 1234567, 5.5]),
        (workbook([["a", "b"], ["1.234", "x"], ["2,5", "y"]]), {}, [1.234, 2.5]),
    ],
)
def test_the_rest_of_the_file_or_an_option_settles_the_decimal_mark(read, content, options, values):
    assert read(content, **options).numbers("a").tolist() == values


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("1.234", "thousands separator"),
        ("1,234", "thousands separator"),
        ("1_000", "not a number"),
        ("inf", "not a number"),
        ("5²", "not a number"),
        ("1.2.3", "not a number"),
        ("12 34", "not a number"),
        ("5 kWh", "not a number"),
        ("1e999", "too large"),
        ("NA", "no value"),
    ],
)
def test_a_doubtful_number_is_refused_with_its_file_row_and_column(read, cell, cause):
    with pytest.raises(UsageError, match=rf"site\.csv, row 5, column 'A': .*{cause}"):
        read(f"Title\nA;b\n\n1;x\n{cell};y\n").numbers("a")


def test_a_column_with_both_decimal_marks_is_refused(read):
    with pytest.raises(UsageError, match=r"row 3.*decimal comma"):
        read("a;b\n1,5;x\n2.5;y\n").numbers("a")


def test_empty_cells_are_nan_when_allowed(read):
    values = read("a,b\n,x\nN/A,x\n2,x\n").numbers("a", allow_empty=True)
    np.testing.assert_array_equal(values, [np.nan, np.nan, 2])


@pytest.mark.parametrize(
    "cell",
    [
        "2015/10/1 14:05",
        "1 October 2015, 2:05 pm",
        "Oct 1st, 2015 at 2:05 P.M.",
        "01-OCT-15 14.05.00",
        "2015年10月1日 14:05",
        "2015-10-01T14:05:00.000+02:00",
        "201510011405",
        "42278.5868055556",
    ],
)
def test_spellings_of_one_moment(read, cell):
    times = read(f"t;b\n{cell};x\n", expect=["t"]).times("t")
    assert (times.seconds.tolist(), times.dated) == ([since_1970("2015-10-01 14:05")], True)


def test_clock_times_count_from_midnight(read):
    times = read("t,b\n12:30 AM,x\n12 pm,x\n9h15,x\n24:00,x\n").times("t")
    assert (times.seconds.tolist(), times.dated) == ([1800, 43200, 33300, 86400], False)


def test_a_change_of_time_zone_keeps_the_true_interval(read):
    table = read("a,b\n2015-10-25 01:30+02:00,2015-10-25 03:30+01:00\n")
    assert table.times("b").seconds - table.times("a").seconds == [3 * 3600]


def test_the_order_of_day_and_month_is_never_guessed(read):
    doubtful = "a,b\n01/02/2024,03/02/2024\n"
    with pytest.raises(UsageError, match=r"row 2, column 'a'.*day or the month first"):
        read(doubtful).times("a", relative=True)
    assert read(doubtful, dates="mdy").times("a").seconds == [since_1970("2024-01-02")]
    assert read("a,b\n01/02/2024,13/02/2024\n").times("a").seconds == [since_1970("2024-02-01")]


@pytest.mark.parametrize(
    "cell", ["02/13/2024 10:00", "31/02/2024 10:00", "10:00", "13/02/2024 25:00", "soon", "9.30"]
)
def test_a_time_that_does_not_fit_its_column_is_refused(read, cell):
    with pytest.raises(UsageError, match="row 3, column 't'"):
        read(f"t,b\n13/02/2024 09:00,x\n{cell},y\n").times("t")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows below"),
        ("1.5,2,cat\n3,4,dog\n", "no header"),
        ("a,b,a\n1,2,3\n", "2 columns are named 'a'"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "row 4 has 2 cells"),
        ("a,b\n1,2\n3,4\n5,6,5\n", "row 4 has 3 cells"),
        ('a,b\n1,"x\n2,y\n', "row 2: a quotation mark is never closed"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "row 4: this is a row of totals"),
        ("a,,c\n1,2,3\n", "column 2 has data and no name"),
        (b"\xd0\xcf\x11\xe0 and so on", "old .xls"),
        (workbook(STOPS)[:-40], "cannot be read as an Excel workbook"),
        (parquet(STOPS)[:-40], "cannot be read as a Parquet file"),
    ],
)
def test_a_broken_table_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(UsageError, match=cause):
        read(content, expect=["a"])


def test_a_workbook_with_two_tables_needs_the_sheet(tmp_path):
    book = openpyxl.Workbook()
    for title, value in [("May", 1), ("June", 2)]:
        sheet = book.create_sheet(title)
        sheet.append(["a", "b"])
        sheet.append([value, "x"])
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(UsageError, match=r"several sheets \(May, June\)"):
        read_table(path)
    assert read_table(path, sheet="june").numbers("a") == [2]


def test_without_the_extra_csv_works_and_the_others_say_what_to_install(read, monkeypatch):
    contents = workbook(STOPS), parquet(STOPS)
    for module in ("openpyxl", "pyarrow", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, module, None)
    assert len(read(text(STOPS))) == 4
    for content in contents:
        with pytest.raises(UsageError, match=r"tagma\[tables\]"):
            read(content)


def peak_while_refusing(path, **options):
    tracemalloc.start()
    try:
        with pytest.raises(UsageError, match="larger than the limit"):
            read_table(path, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(tables.LIMIT + 1)
    assert peak_while_refusing(path) < 2**20


def test_a_zip_bomb_is_refused_without_being_held(tmp_path):
    (path := tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**18) * 1000)
    assert peak_while_refusing(path, limit=2**25) < 2**23


@pytest.mark.parametrize("save", [FORMS["clean"], workbook, parquet])
def test_too_many_cells_are_refused(read, monkeypatch, save):
    monkeypatch.setattr(tables, "MOST_CELLS", 11)
    with pytest.raises(UsageError, match="limit of 11 cells"):
        read(save(STOPS))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,"))
def test_numbers_come_back_bit_for_bit(tmp_path_factory, values, mark):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    path.write_text(text([["a", "b"], *([repr(v).replace(".", mark), f"0{mark}5"] for v in values)], ";"))
    assert read_table(path).numbers("a").tolist() == values


@pytest.mark.parametrize("form", ["semicolons", "UTF-16", "gzip", "xlsx", "Parquet"])
def test_a_damaged_file_raises_nothing_but_a_one_line_message(read, form):
    rng, whole, refused = np.random.default_rng(0), FORMS[form](STOPS), []
    for _ in range(60):
        content = np.frombuffer(whole, np.uint8).copy()
        content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        try:
            table = read(content.tobytes())
            for name in table.columns:
                with suppress(UsageError):
                    table.times(name)
            table.numbers("energy_kwh")
        except UsageError as error:
            refused.append(str(error))
    assert refused
    assert all("site.csv" in message and message.isprintable() for message in refused)
