"""Where a table's rows and times are, however a logger or a person wrote them."""

import datetime
import random
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import spdefenics as spde
from spdefenics.model.inputs.data import read_data

pytestmark = pytest.mark.filterwarnings("error")

LINE = spde.Domain.interval(2)
BERLIN = pd.date_range("2024-10-26", periods=72, freq="h", tz="Europe/Berlin")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        if isinstance(content, str):
            (file := tmp_path / "q.csv").write_text(content)
            options["file"] = file
        elif content is not None:
            options["values"] = content
        return read_data({"q": options}, LINE, ())["q"].content

    return read


def rows(header, *times):
    return "\n".join([header, *(time.format(q) for q, time in enumerate(times, 1))])


def log(times, form):
    return "time,q\n" + "".join(f'"{time:{form}}",{q}\n' for q, time in enumerate(times))


HALF_DAYS = ["2012-09-01,00:00,{}", "2012-09-01,12:00,{}", "2012-09-02,00:00,{}"]
DAYS = ["2012-09-30,{}", "2012-10-01,{}", "2012-10-02,{}"]


@pytest.mark.parametrize(
    ("text", "options", "hours"),
    [
        (rows("site,date,q", *("A," + row for row in DAYS)), {}, [0, 24, 48]),
        (rows("id,Datum,q", *("{0}," + row.replace("{}", "{0}") for row in DAYS)), {}, [0, 24, 48]),
        (rows("0,Town,-5\ndate,q", *DAYS), {}, [0, 24, 48]),
        (rows("2012-01-01,7\ndate,q", *DAYS), {}, [0, 24, 48]),
        (rows("date,02177000", *DAYS), {}, [0, 24, 48]),
        (rows("date,q", DAYS[0], DAYS[1] + "\n# cleaned", DAYS[2]), {}, [0, 24, 48]),
        (rows("date,q", *DAYS) + "\n\nq: 2-m rain\nEU, 2001-2021", {}, [0, 24, 48]),
        (rows("date,time,q", *HALF_DAYS), {}, [0, 12, 24]),
        (rows("date,time,q", *HALF_DAYS), {"time": "date"}, [0, 12, 24]),
        (rows("date,time,q", *HALF_DAYS), {"time": "time"}, [0, 12, 24]),
        (rows("date,MST,q", *HALF_DAYS), {"date_format": "%Y-%m-%d"}, [0, 12, 24]),
        (rows("a,b,q", *HALF_DAYS), {"time": ["a", "b"]}, [0, 12, 24]),
        (rows("", *HALF_DAYS).replace(",", " "), {}, [0, 12, 24]),
        (rows("date,q,peak", *(f"{row},1{i}:00" for i, row in enumerate(DAYS))), {}, [0, 24, 48]),
        (rows("STN,YYYYMMDD,q", "5,20240131,{}", "5,20240201,{}"), {}, [0, 24]),
        (rows("date,HH,q", "20240131,23,{}", "20240131,24,{}", "20240201,1,{}"), {}, [0, 1, 2]),
        (rows("date,time,q", "2024-01-31,30,{}", "2024-01-31,2400,{}"), {}, [0, 23.5]),
        (rows("time,q", "2024013123,{}", "2024020101,{}"), {}, [0, 2]),
        (rows("time,q", "20160101:2310,{}", "20160102:0010,{}"), {}, [0, 1]),
        (rows("time,q", "2024-01-01 23:00,{}", "2024-01-01 24:00,{}"), {}, [0, 1]),
        (
            rows("time,q", "31.1.2024 24:00,{}", "1.2.2024 1:00,{}"),
            {"date_format": "%d.%m.%Y %H:%M"},
            [0, 1],
        ),
        (rows("Date,Time,q", "2024-01-01,12:00 AM,{}", "2024-01-01,12:00 PM,{}"), {}, [0, 12]),
        (rows("time,q", "12:30 am,{}", "11 a.m.,{}", "1:00 PM,{}"), {}, [0.5, 11, 13]),
        (rows("time (mm:ss),q", "00:00,{}", "30:00,{}", "90:00,{}"), {}, [0, 0.5, 1.5]),
        (rows("time,q", "00:00.0,{}", "30:00.0,{}"), {}, [0, 0.5]),
        (rows("time,q", "0 days 06:00:00,{}", "1 days 00:30:00,{}"), {}, [6, 24.5]),
        (rows("date time half q", "2024-01-13 1:00 AM {}", "2024-01-13 2:00 PM {}"), {}, [0, 13]),
        (rows("year,month,q", "2020,1,{}", "2020,2,{}"), {}, [0, 744]),
        (rows("YEAR,DOY,q", "2020,366,{}", "2021,1,{}"), {}, [0, 24]),
        (
            rows("id,Year,Month,Day,Hour,Minute,q", "7,2020,2,28,23,0,{}", "7,2020,3,1,0,30,{}"),
            {},
            [0, 25.5],
        ),
        (rows("#YY MM DD hh mm q", "2020 02 28 23 00 {}", "2020 02 29 00 30 {}"), {}, [0, 1.5]),
        (rows("year,month,day,time,q", "2020,1,1,6:00,{}", "2020,1,2,7:00,{}"), {}, [0, 25]),
        (rows("date,hour,mm,q", "2024-01-01,0,5,{}", "2024-01-01,1,7,{}"), {}, [0, 1]),
        (rows("date,q", "2024-366,{}", "2025-001,{}"), {"date_format": "%Y-%j"}, [0, 24]),
        (rows("day,month,year,q", "31,12,2020,{}", "1,1,2021,{}"), {}, [0, 24]),
        (rows("date,q", "202401,{}", "202402,{}"), {"date_format": "%Y%m"}, [0, 744]),
        (rows("date,q", "1/1/21 23:00,{}", "1/2/21 0:00,{}"), {}, [0, 1]),
        (rows("date,q", "1/2/2021 22:00,{}", "1/2/2021 23:00,{}"), {}, [0, 1]),
    ],
)
def test_the_times_are_found(read, text, options, hours):
    table = read(text, unit="hour", **options)
    assert table.ticks[0].tolist() == hours
    assert table.values.tolist() == list(range(1, len(hours) + 1))


def test_dates_are_the_same_in_any_spelling(read):
    days = "%Y-%m-%d|%Y/%m/%d|%d.%m.%Y|%d/%m/%Y|%m/%d/%Y|%d.%m.%y|%m/%d/%y|%d-%b-%y|%Y%m%d"
    days += "|%d %B %Y|%a, %b %d, %Y|%Y年%m月%d日"
    clocks = " %H:%M|T%H:%M:%S|T%H:%M:%SZ| %I:%M %p| %H:%M:%S.%f| %H:%M -0330| %H:%M CET"
    for generator in map(random.Random, range(150)):
        first = pd.Timestamp("2021") + pd.Timedelta(days=generator.randrange(900))
        hours = np.cumsum([generator.randint(1, 47) for _ in range(60)])
        form = generator.choice(days.split("|")) + generator.choice(clocks.split("|"))
        text = log(first + pd.to_timedelta(hours, "h"), form)
        assert read(text, unit="hour", start=first.date()).ticks[0].tolist() == hours.tolist(), form


@pytest.mark.parametrize(
    ("text", "options", "advice", "ticks"),
    [
        (rows("time,q", "00:00,{}", "01:30,{}"), {"unit": "second"}, "mm:ss", [0, 90]),
        (rows("time,q", "00:00,{}", "01:30,{}"), {"unit": "second"}, "hh:mm", [0, 5400]),
        (rows("date,q", "1/1/2024,{}", "1/2/2024,{}"), {"unit": "day"}, "%d/%m/%Y", [0, 31]),
        (rows("date,q", "1/1/2024,{}", "1/2/2024,{}"), {"unit": "day"}, "%m/%d/%Y", [0, 1]),
        (rows("date,q", "24-01-25,{}", "24-01-26,{}"), {"unit": "day"}, "%y-%m-%d", [0, 1]),
        (rows("date,q", "202401,{}", "202402,{}"), {"unit": "day"}, "%Y%m", [0, 31]),
    ],
)
def test_what_is_ambiguous_is_refused_with_a_form_that_works(read, text, options, advice, ticks):
    with pytest.raises(spde.InputError, match=f'date_format = .*"{re.escape(advice)}"'):
        read(text, **options)
    assert read(text, date_format=advice, **options).ticks[0].tolist() == ticks


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (rows("date,q", "20240131,{}", "20240201,{}"), {}, "t has no unit"),
        (rows("year,month,q", "2020,1,{}", "2020,7,{}"), {"start": 2020}, "t has no unit"),
        (rows("site,t,q", "A,0,{}", "B,0,{}", "A,1,{}", "B,1,{}"), {}, "one station's rows"),
        (rows("date,q", DAYS[0], "pump,off", *DAYS[1:]), {"unit": "day"}, "line 3: 'pump'"),
        (
            rows("time,q", "2024-01-01T00:00Z,{}", "2024-01-02,{}"),
            {"unit": "day"},
            "line 3: .*zone",
        ),
        (rows("date,q", *DAYS), {"unit": "day", "start": "2012-09-30T00:00+10:00"}, "no offset"),
        (rows("time,q", "6:00,{}", "7:00,{}"), {"unit": "hour", "start": 6}, "06:00:00"),
        (rows("time,q", "6:00,{}", "7:75,{}"), {"unit": "hour"}, "line 3: '7:75' is no clock"),
        (rows("time,q", "-1:00,{}", "2:00,{}", "3:00,{}"), {"unit": "hour"}, "line 2: '-1:00'"),
        (rows("time,q", "1:00 min,{}", "2:00 min,{}"), {"unit": "hour"}, "no row"),
        (rows("date,q", "2024-366,{}", "2025-001,{}"), {"unit": "hour"}, "date_format"),
        (rows("day,hour,q", "1,0,{}", "1,12,{}", "2,0,{}"), {}, "a day's number"),
        (rows("day,time,q", "1,6:00,{}", "2,7:00,{}"), {"unit": "hour"}, "a day's number"),
        (rows("time,q", "6:00+01:00,{}", "7:00+02:00,{}"), {"unit": "hour"}, "line 3: .* alike"),
        (rows("jour,sum,q", "1 févr. 2024,5,{}", "2 févr. 2024,6,{}"), {}, "line 2: '1 févr"),
        ("0,1\n1,2,5\n2,3", {}, "line 2: it has more cells"),
    ],
)
def test_what_is_not_understood_is_refused(read, text, options, words):
    with pytest.raises(spde.InputError, match=words):
        read(text, **options)


def test_a_clock_in_a_form_of_its_own_is_refused_until_that_is_stated(read):
    text = rows("date,time,q", "2024-01-13,01.30,{}", "2024-01-13,02.00,{}", "2024-01-14,02.00,{}")
    with pytest.raises(spde.InputError, match=r"time = \[1, 2\], date_format"):
        read(text, unit="hour")
    table = read(text, unit="hour", time=[1, 2], date_format="%Y-%m-%d %H.%M")
    assert table.ticks[0].tolist() == [0, 0.5, 24.5]


def test_a_title_may_start_with_a_number_above_times_that_are_numbers(read):
    assert read("5,Town,3\nZeit,q,r\n0,1,7\n1,2,7").values.tolist() == [1, 2]


def test_names_with_spaces_do_not_shift_columns_between_spaces(read):
    assert read("time (s) q (mm) r (mm)\n0 1 7\n1 2 8").values.tolist() == [1, 2]
    text = "Elapsed time q r\n0 1 7\n1 2 8"
    with pytest.raises(spde.InputError, match="which column"):
        read(text)
    assert read(text, column=2).values.tolist() == [1, 2]


def test_yyyymmdd_as_start_counts_days(read):
    assert read("date,q\n20240131,1\n20240201,2", start=20240131).ticks[0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("start", "first"), [("2024-10-26 03:00", -3), ("2024-10-28", -49), ("2024-10-26T00:00Z", -2)]
)
def test_a_start_without_an_offset_is_in_the_local_clock(read, start, first):
    series = pd.Series(np.arange(72.0), BERLIN, name="q")
    fixed = [datetime.datetime.fromisoformat(time.isoformat()) for time in BERLIN]
    for content, options in [
        (series, {}),
        (series.set_axis(pd.Index(fixed, object)), {}),
        (series.to_csv(), {}),
        (log(BERLIN, "%d.%m.%Y %H:%M %z"), {"date_format": "%d.%m.%Y %H:%M %z"}),
        (log(BERLIN, "%Y-%m-%d %H:%M"), {"timezone": "Europe/Berlin"}),
        (log(BERLIN.tz_convert("UTC"), "%Y-%m-%dT%H:%MZ"), {"timezone": "Europe/Berlin"}),
    ]:
        table = read(content, unit="hour", start=start, **options)
        assert table.ticks[0].tolist() == list(range(first, first + 72))


def test_a_clock_that_changes_for_summer_time_is_noticed(read):
    def warnings(T, **options):
        data = {
            "q": {"values": pd.Series(1.0, BERLIN.tz_localize(None)), "unit": "hour", **options}
        }
        return spde.Problem(LINE, f="q(t)", T=T, data=data).warnings

    assert "timezone" in warnings(48)[0]
    assert not warnings(24) and not warnings(48, timezone="Europe/Berlin")
    often = log(pd.date_range(BERLIN[0], BERLIN[-1], freq="20min"), "%d/%m/%Y %H:%M")
    with pytest.raises(spde.InputError, match="If summer time ends there"):
        read(often, unit="hour")
    assert read(often, unit="hour", timezone="Europe/Berlin").ticks[0][-1] == 71


def test_a_frame_is_read_by_its_column_of_times(read):
    frame = pd.DataFrame({"T": [5.0, 6], "time": [0, 0.5], "q": [1.0, 2]})
    assert read(frame).ticks[0].tolist() == [0, 0.5]
    assert read(frame, time=2, column=1).values.tolist() == [5, 6]
    assert read(frame[["T", "q"]]).ticks[0].tolist() == [0, 1]


def save_workbook(file, **sheets):
    """Write the least that makes an .ods file."""

    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        if isinstance(value, datetime.date):
            typed = f'"date" office:date-value="{value.isoformat()}"'
        elif isinstance(value, datetime.time):
            typed = f'"time" office:time-value="{value:PT%HH%MM%SS}"'
        else:
            typed = f'"float" office:value="{value!r}"'
        return f"<table:table-cell office:value-type={typed}>"

    content = ""
    for name, sheet in sheets.items():
        lines = ("".join(cell(x) + "</table:table-cell>" for x in row or [""]) for row in sheet)
        table = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
        content += f'<table:table table:name="{name}">{table}</table:table>'
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<document>{content}</document>")


def test_a_workbook_keeps_its_typed_cells(read, tmp_path):
    day, readings = datetime.date(2024, 2, 1), [1.234, 0.1 + 0.2, "2,5", 1e-30, "n/a"]
    table = [[day, datetime.time(hour), value] for hour, value in enumerate(readings)]
    sheet = [[], ["Gauge", 7], ["date", "time", "level"], *table, [], ["Source: us"]]
    save_workbook(file := tmp_path / "a.ods", about=[["notes"]], well=sheet)
    with pytest.raises(spde.InputError, match=r"q\.sheet: .* about, well"):
        read(None, file=file, unit="hour")
    found = read(None, file=file, sheet="well", unit="hour", start="2024-01-31")
    assert found.ticks[0].tolist() == [24, 25, 26, 27, 28]
    assert found.values[:4].tolist() == [1.234, 0.1 + 0.2, 2.5, 1e-30]
    with pytest.raises(spde.InputError, match="line 8: 'n/a' is no number"):
        found(28)
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(spde.InputError, match="damaged"):
        read(None, file=file)
