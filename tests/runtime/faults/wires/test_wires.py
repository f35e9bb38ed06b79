import ast

import pytest

from tests.runtime.faults.wires import physics
from tests.runtime.faults.wires.scenario import simulate
from wattfare.site.equipment import Charger
from wattfare_services.connectors.meters.mqtt import Assembler
from wattfare_services.connectors.meters.sample import Sample
from wattfare_services.gateway.core import connector_sync, default_profile
from wattfare_services.gateway.core.driver_requests import DriverRequests
from wattfare_services.gateway.core.station import StationConnection
from wattfare_services.pricing import grid_meter, handler, overdraw, plan, publishing
from wattfare_services.pricing.budget import Budget
from wattfare_services.state import removals, signals
from wattfare_services.state.meter_belief import MeterBelief

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_no_limit_is_passed_without_an_alert_though_the_cars_come_close(first):
    assert sum(simulate(seed).faults["s near a limit"] for seed in range(first, first + 20)) > 4000


def test_the_physical_model_shares_no_code_with_wattfare():
    with open(physics.__file__) as file:
        nodes = list(ast.walk(ast.parse(file.read())))
    assert {each.module for each in nodes if isinstance(each, ast.ImportFrom)} == {
        "dataclasses",
        "datetime",
    }
    assert not any(isinstance(each, ast.Import) for each in nodes)


async def plain_fallback(self, connector, wanted):
    self.held = wanted
    return await self.writer.write_fallback(connector, wanted[-1][1])


def forget_removed(site_state, site, change=removals.change_chargers):
    change(site_state, site)
    site_state.removed, site_state.other_chargers = {}, ()


def as_expected(_meter, cars, *, by_phase):
    """As if each car drew its limit, whatever its meter shows."""
    reading = _meter.belief.recent[-1]
    grid_kw = grid_meter._by_phase(reading.power_kw, reading.phases_kw if by_phase else None)
    return -1e9, grid_kw - sum(car.allowed_kw for car in cars)


def on_all_phases(self, transaction, needs, limits=DriverRequests._car_limits):
    return limits(self, transaction, needs) | {"phase_share": 1.0}


def by_its_own_phases(self, number, transaction, describe=StationConnection.describe_connector):
    connector = describe(self, number, None)
    used = min((transaction and transaction.car_phases) or 3, connector.phases)
    return connector._replace(kw_per_a=connector.kw_per_a * used / connector.phases)


def one_message(_self, _topic, figures, _time_s):
    return Sample(figures.power_kw, None, figures.imported_wh, None, True)


# Each takes one mend out, and names a seed that needs it.
UNMENDED = {
    ("an idle charger has its fallback", 24): [
        (default_profile.DefaultProfile, "_write", plain_fallback)
    ],
    ("a raise waits for no cut", 28): [(Budget, "hold_back", lambda *_: {})],
    ("a refused default is not reserved", 13): [
        (connector_sync.ConnectorSync, "_unlimited", lambda _: [(0, 0.0)])
    ],
    ("fallbacks ignore the uncontrolled", 1): [
        (Budget, "fallbacks_kw", property(lambda self: self._site.fallbacks_kw))
    ],
    ("a removed charger is gone", 4): [(removals, "change_chargers", forget_removed)],
    ("a cap does not follow a name", 16): [(removals, "_pass_on", lambda *_: None)],
    ("a cap misses the old name", 176): [(signals, "with_former_names", lambda _, scope: scope)],
    ("an answer is awaited for ever", 183): [(handler, "_note_overdue_answers", lambda *_: None)],
    ("an overdraw takes half a kWh", 1204): [(overdraw, "_EXCESS_S", 10**6)],
    ("an overdrawing charger is told its rating", 71): [
        (
            plan,
            "limit_uncontrolled",
            lambda decision, progress, _: [(decision.now_s, progress.car.power_kw)],
        )
    ],
    ("a pause is the building's", 372): [(grid_meter, "_metered_bounds", as_expected)],
    ("a frozen meter is believed", 1175): [
        (MeterBelief, name, lambda *_: None) for name in ("_check_count", "_check_cars")
    ],
    ("a silent meter has 20 minutes", 146): [(MeterBelief, "overdue_s", 1e18)],
    ("one phase is planned as three", 19): [
        (DriverRequests, "_car_limits", on_all_phases),
        (StationConnection, "describe_connector", by_its_own_phases),
    ],
    ("a DC charger has one phase", 22): [
        (Charger, "is_direct_current", lambda *_: False),
        (Charger, "with_likely_phases", lambda self, _: self),
    ],
    ("an ended session cannot overdraw", 99): [(overdraw, "_check_spans", lambda *_, **__: None)],
    ("one phase's message is the whole", 14): [(Assembler, "take", one_message)],
    ("no breaker is named", 3): [(publishing, "_report_risks", lambda _: ())],
}


@pytest.mark.parametrize(("fault", "seed"), UNMENDED)
def test_a_limit_is_passed_once_a_mend_is_taken_out(monkeypatch, fault, seed):
    simulate(seed)
    for change in UNMENDED[fault, seed]:
        monkeypatch.setattr(*change)
    with pytest.raises(AssertionError, match="carries"):
        simulate(seed)
