from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.io.layouts import LAYOUTS
from wattfare.site.replay_settings import ExportFormat
from wattfare_services.io.sessions.reader import read_sessions

ZONE = ZoneInfo("Europe/Paris")
# Arrival, minutes, Wh and charger. The last stays overnight.
STAYS = [
    (datetime(2023, 9, 5, 8, 6, tzinfo=ZONE), 255, 12_340, 1),
    (datetime(2023, 9, 14, 9, 30, tzinfo=ZONE), 90, 7_500, 2),
    (datetime(2023, 9, 21, 13, 12, tzinfo=ZONE), 45, 3_250, 1),
    (datetime(2023, 9, 28, 19, 45, tzinfo=ZONE), 720, 41_020, 2),
]


def rows(template):
    for number, (a, minutes, wh, at) in enumerate(STAYS):
        b, hm = a + timedelta(minutes=minutes), f"{minutes // 60}:{minutes % 60:02}"
        yield template.format(
            n=number + 1,
            at=at,
            a=a,
            b=b,
            done=a + timedelta(minutes=20),
            ua=a.astimezone(UTC),
            ub=b.astimezone(UTC),
            a_s=int(a.timestamp()),
            b_s=int(b.timestamp()),
            hm=hm,
            hms=f"{hm}:00",
            h=minutes / 60,
            m=minutes,
            s=minutes * 60,
            wh=wh,
            kwh=wh / 1000,
            kwh_comma=str(wh / 1000).replace(".", ","),
            register_wh=4_076_000 + wh,
            register_kwh=(4_076_000 + wh) / 1000,
        )


@pytest.mark.parametrize("network", LAYOUTS)
def test_each_network_s_layout_gives_the_same_stays(network, tmp_path):
    header, template = LAYOUTS[network]
    (path := tmp_path / "export.csv").write_text("\n".join([header, *rows(template)]))
    sessions = read_sessions(path, "Europe/Paris", ExportFormat()).sessions
    assert [
        (s.arrival_s, s.departure_s - s.arrival_s, round(s.delivered_wh)) for s in sessions
    ] == [(arrival.timestamp(), minutes * 60, wh) for arrival, minutes, wh, _ in STAYS]
    one, two, *rest = (session.charger_id for session in sessions)
    assert one != two
    assert rest == [one, two]
