import json
import re
import subprocess
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlencode, urlsplit

import numpy as np
import pytest
from store_support import new_run
from support import background
from watching import DAY, QUICK_FOREGROUND, browser_page, old_store, run_with, unplug_for

import labcal
from labcal.api.runs import status
from labcal.chips.status import as_json
from labcal.sim.chip import Chip
from labcal.store.location import Location
from labcal.store.records import Event
from labcal.store.writer import Store

for library in ("plotly", "starlette", "uvicorn"):
    pytest.importorskip(library)

from labcal.live import access, plot_data, server  # noqa: E402

SERIAL = '<img src=x onerror="window.ran=1"> a/../b&c\\'
LOT = "<b>lot</b> #7"


@contextmanager
def serving(store, token=None):
    view = server.LiveView(Location.of(store), "127.0.0.1", 0, token)
    thread = threading.Thread(target=view.run, daemon=True)
    thread.start()
    try:
        yield view
    finally:
        view.stop()
        thread.join()


def get(url, path, method="GET", headers=None, **query):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=120)
    connection.request(method, f"{path}?{urlencode(query)}", headers=headers or {})
    response = connection.getresponse()
    response.text = response.read().decode()
    connection.close()
    return response


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    store = tmp_path_factory.mktemp("lab") / "s.db"
    steps = [QUICK_FOREGROUND, background(updates=3, drift_limit={"max": 5})]
    run = labcal.run({"steps": steps}, serial=SERIAL, lot=LOT, store=store)
    with serving(store) as view:
        yield run, view.url


def test_the_command_serves_the_status_that_the_other_prints(lab, executable):
    store = lab[0].location
    words = [executable, "serve", "--port", "0", "--store", str(store)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = re.search(r"http://127.0.0.1:\d+/", process.stdout.readline())[0]
            assert json.loads(get(url, "/api/status").text) == as_json(status(store=store))
        finally:
            process.terminate()
        assert "Traceback" not in process.communicate()[1]


def test_the_overview_says_only_once_that_chips_have_no_drift_limit(tmp_path):
    for serial in "AB":
        labcal.run({"steps": [{"wait": "1 s"}]}, serial=serial, store=tmp_path / "s.db")
    with serving(tmp_path / "s.db") as view:
        assert get(view.url, "/").text.count("drift_limit") == 1


def test_a_chips_page_has_only_its_own_runs_and_events(tmp_path):
    with Store(tmp_path / "s.db", write=True) as store:
        first, second = (new_run(store, labcal.load_adc("paper-13b"), identity=f"maker,adc,{n},1") for n in (1, 2))
        store.commit(first, events=[Event(1.0, "warning", "Of the first chip.")])
    with serving(tmp_path / "s.db") as view:
        pages = [get(view.url, "/chip", serial=name).text for name in ("S (1)", "S (2)")]
        assert "<h1>Chip S (1)</h1>" in get(view.url, "/report", of="S (1)").text
    found = [(first in page, "Of the first chip." in page, second in page) for page in pages]
    assert found == [(True, True, False), (False, False, True)]


def test_metrics(lab):
    text = get(lab[1], "/metrics").text
    label = r'serial="<img src=x onerror=\"window.ran=1\"> a/../b&c\\"'
    assert f'labcal_health{{{label},health="ok"}} 1\n' in text
    assert f'labcal_health{{{label},health="stale"}} 0\n' in text
    assert f"labcal_limit_lsb{{{label}}} 5.0\n" in text


def test_every_link_leads_somewhere_and_nothing_is_written(lab):
    run, url = lab
    before = run.location.path.read_bytes()
    pages = get(url, "/").text + get(url, "/chip", serial=SERIAL).text
    assert "<img" not in pages
    links = set(re.findall(r'(?:href|src)="(?!data:)([^"]*)"', pages))
    assert {urlsplit(link).path for link in links} >= {"chip", "report", "lot", "plotly.js"}
    for link in links - {"./", f"report?of={run.id}"}:
        connection = HTTPConnection(urlsplit(url).netloc, timeout=120)
        connection.request("GET", f"/{link}")
        assert connection.getresponse().status == 200, link
        connection.close()
    assert get(url, "/api/status", "POST").status == 405
    assert run.location.path.read_bytes() == before


@pytest.mark.parametrize(
    ("path", "query"),
    [("/chip", {"serial": "<i>"}), ("/report", {}), ("/lot", {}), ("/api/plot", {"serial": SERIAL, "since": "nan"})],
)
def test_a_wrong_address_gets_a_reason(lab, path, query):
    response = get(lab[1], path, **query)
    assert response.status == 404
    assert "<i>" not in response.text


@pytest.mark.parametrize(
    ("host", "code"),
    [("localhost:1", 200), ("[::1]:80", 200), ("127.0.0.1", 200), ("lab.example", 400), ("127.0.0.1.example", 400)],
)
def test_only_a_loopback_name_is_answered(lab, host, code):
    assert get(lab[1], "/api/status", headers={"Host": host}).status == code


def test_beyond_loopback_a_token_is_demanded(lab, monkeypatch):
    assert not any(map(access.is_loopback, ("0.0.0.0", "::", "192.0.2.1", "")))
    monkeypatch.setattr(access, "is_loopback", lambda host: False)  # the test itself stays on loopback
    with serving(lab[0].location) as view:
        token = urlsplit(view.url).query.removeprefix("token=")
        for path in ("/", "/api/status", "/metrics", "/report", "/static/live.css"):
            assert get(view.url, path).status == get(view.url, path, token="é").status == 401
        assert get(view.url, "/metrics", headers={"Authorization": f"Bearer {token}"}).status == 200
        cookie = get(view.url, "/", token=token).getheader("Set-Cookie")
        assert get(view.url, "/", headers={"Cookie": cookie.partition(";")[0]}).status == 200
    with serving(lab[0].location, "my own") as view:
        assert (get(view.url, "/", token="my own").status, "token" in view.url) == (200, False)


def test_a_port_that_is_taken(lab):
    with pytest.raises(labcal.InputError, match="Choose another"):
        server.LiveView(lab[0].location, "127.0.0.1", urlsplit(lab[1]).port, None)


def test_a_long_plot_is_thinned_but_keeps_its_spike_and_a_zoom_has_every_row(adc, rng, tmp_path, monkeypatch):
    monkeypatch.setattr(plot_data, "_WORTH_A_SKETCH", 1000)
    chips, times = [Chip.random(adc, rng)] * 2000, 1.8e9 + 60 * np.arange(2000)
    chips[1234] = Chip.random(adc, rng)
    with serving(old_store(tmp_path / "s.db", chips, times)) as view:
        whole = json.loads(get(view.url, "/api/plot", serial="FIXTURE").text)["whole"]
        zoom = json.loads(get(view.url, "/api/plot", serial="FIXTURE", since=times[100], until=times[200]).text)
        sketch = json.loads(get(view.url, "/api/plot", serial="FIXTURE", sketch=1).text)["whole"]
    drift = whole["drift"]
    assert (sketch["sketch"], whole["sketch"], sketch["drift"]["time"][-1]) == (True, False, times[-1])
    assert len(drift["time"]) < 1500
    assert drift["time"][np.argmax(drift["values"])] == times[1234]
    assert max(whole["stages"]["lines"][1]["columns"][0]) > 5
    assert zoom["whole"]["stages"]["x"] == times[99:201].tolist()


def test_a_browser_follows_a_live_run(tmp_path):
    drawn = "document.getElementById('plots').data?.[0].x.length"
    with browser_page() as page:
        fetched = []
        page.on("request", lambda request: fetched.append(request.url))

        def open_the_chip(rig, clock):
            page.get_by_role("link", name=SERIAL).click()
            page.wait_for_function(f"() => {drawn} == 3")
            page.evaluate("window.neverReloaded = true")

        def see_it_and_unplug(rig, clock):
            page.wait_for_function(f"() => {drawn} == 5")
            unplug_for(DAY * 20.01)(rig, clock)

        def see_the_outage(rig, clock):
            if rig.unplugged:
                page.wait_for_selector("#answer.outage")

        with serving(tmp_path / "s.db") as view:
            page.goto(view.url)  # before there is a store
            steps = [QUICK_FOREGROUND, background(every="20 d", updates=6, drift_limit={"max": 3})]
            at = {2: open_the_chip, 4: see_it_and_unplug, "tick": see_the_outage}
            run = run_with(tmp_path, steps, at, dut={"serial": SERIAL})
            page.wait_for_selector("#answer.out-of-limit")
            page.wait_for_function(f"() => {drawn} == 7")
            assert page.evaluate("[window.neverReloaded, window.ran]") == [True, None]
            assert page.evaluate("document.getElementById('plots').data[0].y") == pytest.approx(
                labcal.history(run).drift_lsb, abs=1e-3
            )
            traces = page.evaluate("document.getElementById('plots').data.filter(trace => trace.name == 'stage 1')")
            in_report = [axes.lines[1 if index == 1 else 0] for index, axes in enumerate(labcal.drift(run).plot().axes)]
            for trace, line in zip(traces, [in_report[1], *in_report[2::2]], strict=True):
                assert (trace["y"], trace["line"]["color"]) == (
                    pytest.approx(line.get_ydata(), abs=1e-3),
                    line.get_color(),
                )
            gains = "document.getElementById('plots').data.filter(trace => trace.yaxis == 'y3' && trace.visible)"
            in_the_report = [line.get_label()[:7] for line in in_report[2].axes.lines if len(line.get_ydata()) == 7]
            assert (
                page.evaluate(f"{gains}.map(trace => trace.name)") == in_the_report == ["stage 1", "stage 2", "stage 3"]
            )
            assert page.locator("#events b.alarm").count() == 1

            page.mouse.move(800, 300)
            page.mouse.down()
            page.mouse.move(1000, 300, steps=3)
            page.mouse.up()
            page.wait_for_function(f"() => {drawn} < 7")

            page.set_viewport_size({"width": 360, "height": 700})
            page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
        page.wait_for_selector("#lost:has-text('out of date')")
    assert all(url.startswith((view.url, "data:")) for url in fetched)
