import pytest

from tests.support import until
from tests.support.outside import price_of_now
from tests.support.server import Server, ago
from tests.support.serving import MARKUP, site_file


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("signals")
    with Server(folder, "--site", site_file(folder, "12")) as running:
        yield running


def test_a_cap_is_set_replaced_listed_and_removed(server):
    cap = {"id": "dr/1", "start": ago(-60), "end": ago(-120), "limit_kw": 5}
    assert server.post("/limits", **cap)["revision"] == server.post("/limits", **cap)["revision"]
    assert server.post("/limits", **cap | {"limit_kw": 4})["limit_kw"] == 4
    listed = server.api.get("/limits").json()["items"]
    assert [each["state"] for each in listed if each["limit_id"] == "dr/1"] == ["planned"]
    assert server.api.delete("/limits/dr/1").json()["state"] == "cancelled"
    assert server.api.delete("/limits/other").status_code == 404


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("/limits", {"id": "x", "limit_kw": -1}, 422, "limit_kw"),
        ("/limits", {"id": "x", "limit_kw": 1, "start": ago(0), "end": ago(9)}, 422, "after it"),
        ("/limits", {"id": "x", "limit_kw": 1, "end": ago(9)}, 409, "over already"),
        ("/prices", [price_of_now(1) | {"start": "2020-01-01T00:07Z"}], 422, "quarter hour"),
        ("/prices", [price_of_now(1) | {"end": "2099-01-01T00:00Z"}], 409, "days ahead"),
        ("/prices", [], 422, "at least 1"),
    ],
)
def test_a_bad_signal_is_refused_with_its_cause(server, path, body, status, cause):
    answer = server.api.post(path, json=body)
    assert (answer.status_code, cause in answer.json()["detail"]) == (status, True)


def test_the_operator_sets_a_cap_and_the_driver_whom_it_hurts_is_told(server, page):
    server.post("/limits", id=MARKUP, start=ago(-6000), limit_kw=50)
    car = server.plug_in("1", energy_wh=12_000, departure_at=ago(-120))
    server.post("/choices", session_id=car["session_id"], choice="scheduled")
    page.on("dialog", lambda dialog: dialog.accept())
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(server.url)
    page.get_by_label("At most, kW").fill("0")
    page.get_by_role("button", name="Set a cap").click()
    page.get_by_text("capped at 0.0").wait_for()
    assert MARKUP in page.inner_text("#caps")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert server.api.get("/setpoints/1").json()["limit_kw"] == 0
    phone = page.context.browser.new_page()
    phone.goto(server.url + server.code("1"))
    phone.get_by_role("button", name="This is my car").click()
    phone.get_by_text("The grid limits this site").wait_for()
    page.get_by_role("button", name="Remove, cap operator").click()
    until(lambda: server.api.get("/setpoints/1").json()["limit_kw"] > 0, "power", 20)
    assert server.api.get("/actions").json()["items"][0]["action"] == "remove-limit"
