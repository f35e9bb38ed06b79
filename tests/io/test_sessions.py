import gzip
import io
import json
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pytest

from tests.support import wattfare
from wattfare import InputError
from wattfare.site.replay_settings import ExportFormat
from wattfare_services import api
from wattfare_services.io.sessions.reader import read_sessions
from wattfare_services.io.tables import table

STAYS = [
    (datetime(2024, 3, 5, 8, 15), timedelta(hours=4, minutes=30), 12.5),
    (datetime(2024, 3, 14, 22, 0), timedelta(hours=9), 30.125),
    (datetime(2024, 3, 2, 13, 5), timedelta(minutes=45), 4.0),
]
# Paris is an hour ahead in early March: 12:05 UTC on the 2nd is 1,709,381,100 s.
EXPECTED = [
    (1_709_381_100, 2700, 4000),
    (1_709_622_900, 16_200, 12_500),
    (1_710_450_000, 32_400, 30_125),
]


def text(header="Start,End,Energy (kWh)", row="{a:%F %T},{b:%F %T},{e}", comma=False):
    lines = [
        row.format(
            a=a,
            b=a + d,
            e=e,
            wh=round(e * 1000),
            h=d / timedelta(hours=1),
            m=d.seconds // 60,
            d=d,
            u=a - timedelta(hours=1),
            s=int((a - datetime(1970, 1, 1, 1)).total_seconds()),
        )
        for a, d, e in STAYS
    ]
    return (
        "\n".join([header, *(line.replace(".", ",") if comma else line for line in lines)]) + "\n"
    )


def workbook(sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def zipped(content):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    return data.getvalue()


def read(folder, content, zone="Europe/Paris", **export):
    (path := folder / "export").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_sessions(path, zone, ExportFormat(**export))


def stays(recording):
    return [(s.arrival_s, s.departure_s - s.arrival_s, s.delivered_wh) for s in recording.sessions]


RECORDS = [
    {"startTime": f"{a:%FT%T}", "stopTime": f"{a + d:%FT%T}", "energy": {"kWh": e}}
    for a, d, e in STAYS
]
CELLS = [["Plug-in", "Duration", "kWh"], *map(list, STAYS)]
KINDS = {
    "plain": text(),
    "upper case": text().upper(),
    "utf-16 and tabs": text().replace(",", "\t").encode("utf-16"),
    "windows-1252": text(
        "Début;Fin;Énergie (kWh)", "{a:%d/%m/%Y %Hh%M};{b:%d/%m/%Y %Hh%M};{e}", True
    ).encode("cp1252"),
    "old mac line ends": text().replace("\n", "\r"),
    "bars and spaces": text().replace(",", " | "),
    "title and totals": "sep=,\nSessions\nStart date,2024-03-01,End date,2024-03-31\n\n"
    + text()
    + "\n,,\nTotal,,46.625\n",
    "a row of units": text("Start,End,Energy\n,,kWh"),
    "quoted decimal commas": text(row='{a:%F %T},{b:%F %T},"{e} kWh"').replace(".", ","),
    "thousands in Wh": text("Start;End;Energy Wh", "{a:%F %T};{b:%F %T};{wh:,}").replace(",", "."),
    "no unit": text("Start,End,Consumption", "{a:%F %T},{b:%F %T},{wh}"),
    "month first": text(row="{a:%-m/%-d/%y %-I:%M %p},{b:%-m/%-d/%y %-I:%M %p},{e}"),
    "month names": text(row='"{a:%a, %b %d, %Y at %I:%M%p}",{b:%d-%b-%y %H:%M},{e}'),
    "offsets": text(row="{a:%FT%T}.000+01:00,{b:%FT%T}+0100,{e}"),
    "utc in the header": text("Start (UTC),Duration (h),kWh", "{u:%Y%m%dT%H%M%S},{h},{e}"),
    "epoch": text("start_timestamp,duration_min,kwh", "{s}000,{m},{e}"),
    "dates and times apart": text(
        "Startdatum;Startzeit;Enddatum;Endzeit;Verbrauch [kWh]",
        "{a:%d.%m.%Y;%H:%M};{b:%d.%m.%Y;%H:%M};{e}",
    ),
    "one date and two times": text("Date,Time in,Time out,kWh", "{a:%F,%H:%M},{b:%H:%M},{e}"),
    "a duration": text(
        "Start Date,Charging Time,Total Duration (hh:mm:ss),Energy (kWh),Cost per kWh",
        "{a:%F %T},0:10:00,{d},{e},0.3",
    ),
    "plugging in before charging": text(
        "Charge start,Plug in,Charge end,Plug out,kWh",
        "{b:%F %T},{a:%F %T},{a:%F %T},{b:%F %T},{e}",
    ),
    "registers": text(
        "Start,Stop,Meter start (Wh),Meter stop (Wh)", "{a:%F %T},{b:%F %T},1000000,1{wh:06}"
    ),
    "minutes and seconds": text("Start,Duration (mm:ss),kWh", "{a:%F %T},{m}:00,{e}"),
    "a padded year": text().replace("2024-", "0024-"),
    "no header": text("", "{a:%F %T},{b:%F %T},{e} kWh"),
    "unknown words, with one day": text("Päivä,Alku,Loppu,kWh", "{a:%F,%H:%M},{b:%H:%M},{e}"),
    "gzip": gzip.compress(text().encode()),
    "zip": zipped(text()),
    "json": json.dumps({"meta": {"page": 1}, "data": {"sessions": RECORDS}}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json by columns": json.dumps(
        {
            "Plug-in": [f"{a}" for a, _, _ in STAYS],
            "Duration": [f"{d.seconds // 3600}h {d.seconds // 60 % 60}m" for _, d, _ in STAYS],
            "kWh": [e for *_, e in STAYS],
        }
    ),
    "xlsx": workbook({"Cover": [["Report"]], "Data": [["Sessions"], [], *CELLS]}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_export_reads_the_same_however_it_was_saved(kind, tmp_path):
    assert stays(read(tmp_path, KINDS[kind])) == EXPECTED


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "kwh"),
    [
        ("slrpev/rawdata.json", 4306, 86_317.39),
        ("slrpev/sessions3-layout.csv", 24, 543.13),
        ("acn/jpl_2019-05-01_2019-08-31.csv.gz", 6026, 86_060.44),
        ("acn/jpl_2019-09-01_2019-12-31.csv.gz", 5804, 85_732.43),
        ("acn/caltech_2021-07.json", 446, 4707.66),
        ("exports/mougins_2019-10.csv", 777, 19_199.25),
        ("exports/norway_2019-10.csv", 845, 10_821.10),
    ],
)
def test_every_real_file_is_read_whole_and_replays(data, name, rows, kwh):
    found = api.inspect(data / name)
    assert (found["rows"], found["sessions"]) == (rows, rows)
    assert found["energy_kwh"] == pytest.approx(kwh, abs=0.005)
    day = found["first_arrival"][:10]
    summary = api.replay(
        data / name, last_day=day, controller="benchmark", answer_share=1
    ).summary()
    assert summary["promises"]["kept"] == summary["sessions"] > 0


@pytest.mark.parametrize(
    ("content", "option", "value", "first"),
    [
        ("Start,Hours,kWh\n05/03/2024 08:15,4.5,12.5", "date_order", "dmy", EXPECTED[1]),
        ("Start,Duration,kWh\n2024-03-05 08:15,270,12.5", "duration_unit", "min", EXPECTED[1]),
        (
            "Start;Hours;kWh\n2024-03-05 08:15;4,5;12,5\n2024-03-06 08:15;1;2.5",
            "decimal",
            "comma",
            EXPECTED[1],
        ),
        (
            "Start,Hours,Energy A kWh,Energy B kWh\n2024-03-05 08:15,4.5,1,12.5",
            "columns",
            {"energy": "energy b kwh"},
            EXPECTED[1],
        ),
        (
            "x,y,z\n2024-03-05 08:15,4:30,12.5",
            "columns",
            {"arrival": "x", "duration": "y", "energy": "z"},
            EXPECTED[1],
        ),
        ("Start,Hours,kWh\n2024-03-05 08:15,4.5,12500", "energy_unit", "wh", EXPECTED[1]),
        ("2024-03-05 08:15,2024-03-05 12:45,12.5", "columns", {"energy": "3"}, EXPECTED[1]),
        (workbook({"A": CELLS[:2], "B": CELLS}), "sheet", "A", EXPECTED[1]),
    ],
    ids=[
        "date",
        "duration",
        "decimal",
        "two energies",
        "no names",
        "unit",
        "no header",
        "two sheets",
    ],
)
def test_what_is_ambiguous_names_its_option(content, option, value, first, tmp_path):
    with pytest.raises(InputError, match="--" + option.replace("_", "-").rstrip("s")):
        read(tmp_path, content)
    assert stays(read(tmp_path, content, **{option: value}))[0] == first


def test_an_overnight_stay_settles_day_and_month_and_says_so(tmp_path):
    recording = read(tmp_path, "Start,End,kWh\n05/03/2024 22:00,06/03/2024 06:00,9")
    assert stays(recording) == [(1_709_672_400, 28_800, 9000)]
    assert "day first" in recording.notes[0]


def test_stays_across_both_clock_changes_have_their_true_length(tmp_path):
    rows = "2024-03-31 01:00,2024-03-31 04:00,1\n2024-10-27 02:50,2024-10-27 02:10,1"
    assert [s for _, s, _ in stays(read(tmp_path, f"Start,End,kWh\n{rows}"))] == [7200, 1200]


def test_inspect_says_why_it_skipped_each_row(tmp_path):
    rows = [
        "id,Start,End,kWh",
        "1,2024-03-05 08:00,2024-03-05 09:00,5",
        "1,2024-03-05 08:00,2024-03-05 09:00,5",
        "2,2024-03-05 08:00,,5",
        "3,2024-03-05 08:00,2024-03-05 07:00,5",
        "4,2024-03-05 08:00,2024-03-05 09:00,five",
        "5,2024-03-05 08:00,2024-03-05 09:00,5,5",
        "6,1970-01-01 00:00,2024-03-05 09:00,5",
        "7,2024-03-05 08:00,2024-03-05 09:00,-5",
    ]
    (path := tmp_path / "a.csv").write_text("\n".join(rows))
    found = json.loads(wattfare("inspect", path, "--timezone", "UTC", "--json").stdout)
    assert (found["rows"], found["sessions"], found["energy_kwh"]) == (8, 1, 5)
    assert found["last_departure"] == "2024-03-05T09:00:00+00:00"
    causes = ["repeats", "no end", "before", "no energy", "more cells", "no start", "below zero"]
    for line, (row, cause) in enumerate(zip(found["skipped_rows"], causes, strict=True), 3):
        assert (row["place"], cause in row["reason"]) == (f"line {line}", True)


def test_slrpev_s_table_keeps_the_paper_s_site_and_evaluates_nothing(tmp_path):
    content = """siteId,startChargeTime,DurationHrs,cumEnergy_Wh,power
25,2023-09-06T08:00:00,2.5,9000.0,"[{'power_W': __import__('os').abort()}]"
23,2023-09-06T09:00:00,1.0,700,
"""
    assert [s.delivered_wh for s in read(tmp_path, content).sessions] == [9000]
    assert [s.delivered_wh for s in read(tmp_path, content, source_site="23").sessions] == [700]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_a_file_past_the_limit_is_refused_packed_or_not(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_FILE_BYTES", 2_000_000)
    with pytest.raises(InputError, match="over the limit of 2 MB"):
        read(tmp_path, pack(text().encode() * 20_000))


def test_one_far_cell_does_not_fill_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(data := io.BytesIO())
    with pytest.raises(InputError, match="stray cells"):
        read(tmp_path, data.getvalue())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            text()
            .replace("12.5", '"12.5')
            .replace("2024-03-05 08", '"2024-03-05 08')
            .replace('"12', "12"),
            "never closed",
        ),
        (gzip.compress(text().encode())[:-20], "cannot be unpacked"),
        (workbook({"A": CELLS})[:-200], "cannot be unpacked"),
        ("<html><table></table></html>", "web page"),
        ("Date,Hours,kWh\n2024-03-05,4,5", "no time of day"),
    ],
    ids=["quote", "gzip", "xlsx", "html", "dates"],
)
def test_a_broken_file_is_explained(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252", "cp850"])
@pytest.mark.parametrize("site", ["Zürich", "Zürich2"])
def test_no_encoding_or_length_hides_the_figures(encoding, site, tmp_path):
    text = f"Start,Hours,kWh,Site\n2023-09-06 09:00,4,9,{site}\n"
    (path := tmp_path / "export.csv").write_bytes(text.encode(encoding))
    assert api.inspect(path)["energy_kwh"] == 9
