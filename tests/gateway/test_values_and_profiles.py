"""Meter values and profiles, with no server."""

from datetime import UTC

import pytest

from tests.support.server import ago
from wattfare_services.gateway.core import profiles
from wattfare_services.gateway.core.formats import ProfileFormat
from wattfare_services.gateway.core.transactions import Transaction
from wattfare_services.gateway.ocppj import values


def test_phases_in_meter_values_of_their_own_are_added_up():
    stamp = {"timestamp": ago(0)}
    parts = [stamp | {"sampled_value": [{"value": 500, "phase": f"L{n}"}]} for n in (1, 2, 3)]
    assert [each.register_wh for each in values.samples(parts, UTC)] == [1500]


@pytest.mark.parametrize(
    ("max_periods", "expected"),
    [
        (5, ([(0, 0), (600, 6), (1200, 2), (1800, 4), (3600, 3)], None)),
        (3, ([(0, 0), (600, 6), (1200, 2)], 3600)),
        (2, ([(0, 0), (600, 2)], 3600)),
        (1, ([(0, 0)], 3600)),
    ],
)
def test_under_a_limit_a_cut_schedule_never_passes_the_whole(max_periods, expected):
    schedule = [(0, 0), (600, 6), (1200, 2), (1800, 4), (3600, 3)]
    found = profiles.cut(schedule, max_periods, is_shared=True)
    assert found[:2] == expected
    assert (found.renew_s or 0) <= [600, 600, 1800, 0, 0][max_periods - 1]


@pytest.mark.parametrize(
    ("samples", "expected_wh"),
    [
        ([{"value": "1500"}], [1500]),
        (
            [
                {"value": "1.5", "unit": "kWh"},
                {"value": "16", "measurand": "Current.Import", "unit": "A"},
            ],
            [1500],
        ),
        ([{"value": 500, "phase": f"L{n}"} for n in (1, 2, 3)], [1500]),
        (
            [
                {"value": "500", "phase": "L1-N"},
                {"value": "1500"},
                {"value": "1000", "phase": "L2"},
            ],
            [1500],
        ),
        ([{"value": "9", "location": "Inlet"}, {"value": "1500", "location": "Outlet"}], [1500]),
        ([{"value": "230", "measurand": "Voltage"}, {"value": ""}, {"value": "nan"}], []),
        ([{"value": "1234", "format": "SignedData"}], []),
        ([{"value": "1234", "location": "EV"}], []),
        ([{"value": 1.5, "unit_of_measure": {"unit": "kWh"}}], [1500]),
        ([{"value": 15, "unit_of_measure": {"multiplier": 2}}], [1500]),
        ([{"value": 15_001, "unit_of_measure": {"unit": "kWh", "multiplier": -4}}], [1500.1]),
        ([{"value": 15, "unit_of_measure": {"multiplier": 999}}], []),
    ],
)
def test_meter_values_are_read_by_the_specification_s_defaults(samples, expected_wh):
    found = values.samples([{"timestamp": "1970-01-01T00:00:00Z", "sampled_value": samples}], UTC)
    assert [each.register_wh for each in found] == expected_wh


def test_limits_are_rounded_down_and_a_cut_schedule_is_renewed_before_it_ends():
    connector = profiles.Connector(1, kw_per_a=0.69, phases=3)
    two_periods = ProfileFormat("A", max_periods=2)
    amps = [round(connector.round_down_kw(kw, two_periods) / 0.69, 6) for kw in (4.14, 4.2, 11)]
    assert amps == [6, 6, 15.9]
    schedule = [(1000, 6.9), (1600, 4.14), (2200, 0.0)]
    transaction = Transaction(7, 1, "ocpp-7", started_s=900, start_wh=0)
    profile, renew_s = profiles.transaction_profile(connector, two_periods, schedule, transaction)
    assert (profile.start_s, profile.phases, profile.periods) == (940, 3, [(0, 10), (660, 6)])
    assert renew_s < 2200 < profile.start_s + profile.duration_s
