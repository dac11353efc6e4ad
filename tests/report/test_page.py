import json
import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import background, sweep
from watching import QUICK_FOREGROUND, browser_page, report, run_with, section, words

import labcal
from labcal.chips.advice import day
from labcal.plots.axes import panel_figure
from labcal.plots.calibration import band_panels
from labcal.plots.sweeps import plot_pass_map
from labcal.report.page import environment_of

SERIAL = "<script>document.title='run'</script>$\\frac$"
LIMITED = {"verify": {"pairs": 4096, "limits": {"residual": {"max": 2}}}}
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def drifted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    verify = {"verify": {"limits": {"residual": {"max": 2}}}}
    months = background(every="62 h", updates=30, memory="1 update", drift_limit={"max": 2})
    run = run_with(folder, [QUICK_FOREGROUND, verify, months, "verify"], dut={"serial": SERIAL})
    return run, report(SERIAL, folder, store=run.location), folder


def test_the_chips_health_comes_first_and_nothing_is_fetched(drifted):
    run, html, _ = drifted
    assert re.findall("<h2>(.*?)</h2>", html)[:5] == [
        "Drift",
        "Each stage",
        "Limits",
        "Verifications",
        "Before and after",
    ]
    top = html[html.index("<h1>") : html.index("<h2>")]
    assert ('class="verdict out-of-limit"' in top, run.status, "passed" in top) == (True, "passed", False)
    assert "passed" not in words(html.partition("<h2>Provenance")[2])
    assert "<script" not in html
    assert set(re.findall(r'(?:src|href)="(.{14})', html)) == {"data:image/png"}


def test_limits_show_their_age_and_the_drift_limit(drifted):
    limits = section(drifted[1], "Limits")
    assert re.search(r"drift [\d.]+ LSB at most 2 LSB exceeded", limits)
    assert re.search(r"residual [\d.]+ LSB at most 2 LSB passed then .* 74.9 d before the latest update", limits)
    assert "exceeded 2 LSB" in section(drifted[1], "Drift")
    assert section(drifted[1], "Verifications").count("passed") == 2


def test_the_drift_plot_has_its_limit_and_forecast(drifted):
    found = labcal.drift(drifted[0])
    assert len(repr(found)) < 80
    lines = {line.get_label(): line for line in found.plot().axes[0].lines}
    assert list(lines["limit, 2 LSB"].get_ydata()) == [2, 2]
    assert list(lines[day(found.forecast.time)].get_ydata()) == [2]


def test_a_reference_changes_the_drift_but_not_the_health(drifted, cli, tmp_path):
    run = drifted[0]
    labcal.save_calibration(labcal.run_calibration(run.id, store=run.location.path), tmp_path / "latest.json")
    done = cli("report", run.id, "--reference", "latest.json", "--limit", "3 LSB", "--store", run.location, "--json")
    html = (tmp_path / json.loads(done.stdout)["output"]).read_text("utf-8")
    assert re.search("Change since 0.00 LSB.* will exceed 3 LSB", section(html, "Drift"))
    assert 'class="verdict out-of-limit"' in html


def test_the_plot_of_the_stages_ends_at_the_causes_in_the_text(drifted):
    found = labcal.drift(drifted[0])
    ends = {line.get_label(): line.get_ydata()[-1] for line in found.plot().axes[1].lines}
    causes = {f"stage {stage}": lsb for stage, lsb in enumerate(found.stage_change_lsb, 1)}
    assert ends == {"together": found.change_lsb, **causes}
    assert f"stage 1: {ends['stage 1']:.2f} LSB" in section(drifted[1], "Drift")
    assert re.search(r"Stage 1 gain error \S+ ± \S+ % .* Stage 4 DAC error", section(drifted[1], "Each stage"))
    for title in ("Gain error", "DAC error"):
        assert f'alt="{title} over time"' in drifted[1]
        assert f'alt="{title} against temperature"' in drifted[1]


def test_a_stage_whose_noise_would_dominate_its_plot_is_named_but_not_drawn(drifted):
    found = labcal.drift(drifted[0])
    over_time, against_temperature = (
        {line.get_label()[:7]: line for line in axes.lines} for axes in found.plot().axes[2:4]
    )
    gains = {error.stage: error for error in found.stage_errors if error.quantity == "gain_error"}
    assert abs(gains[4].change.value) < gains[4].change.uncertainty
    assert (len(over_time["stage 4"].get_ydata()), "within ±" in over_time["stage 4"].get_label()) == (0, True)
    assert over_time["stage 2"].get_ydata()[-1] == pytest.approx(100 * gains[2].change.value)
    # Against temperature, the uncertainty is that of the slope in the table, over half the range.
    margin = float(against_temperature["stage 1"].get_label().partition("±")[2])
    assert margin == pytest.approx(100 * gains[1].per_k.uncertainty * np.ptp(found.stage_trends.celsius) / 2, rel=0.1)


def test_on_a_phone_nothing_is_cut_off_and_the_serial_stays_text(drifted):
    with browser_page(width=390) as page:
        page.goto((drifted[2] / "r.html").as_uri())
        assert page.title() == f"labcal: {SERIAL}"
        assert page.evaluate(
            "[...document.querySelectorAll('td, th, img')].every(e => e.getBoundingClientRect().right <= 390)"
        )
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        # A label of 9 points, drawn at 150 dots an inch, must still be 9 pixels high.
        assert (
            page.evaluate("Math.min(...[...document.images].map(image => image.width / image.naturalWidth))") > 72 / 150
        )
        heading = "getComputedStyle(document.querySelector('.columns td:nth-child(2)'), '::before').content"
        assert page.evaluate(heading) == '"Latest"'


def test_a_sweep_shows_every_point_and_where_it_failed(tmp_path):
    verify = {"verify": {"name": "<corners>", "limits": {"snr": {"min": "62 dB"}}}}
    steps = [QUICK_FOREGROUND, sweep(verify, level=["-12 dBFS", "-1 dBFS"], frequency=["10.77 MHz", "1.07 MHz"])]
    run = run_with(tmp_path, steps)
    html = report(run, tmp_path)
    assert re.search(r"SNR .* failed at 2 of 4 points .* The worst is at .* -12 dBFS", section(html, "Limits"))
    rows = re.findall(r"(passed|failed) .*?([\d.]+) MHz , (-\d+) dBFS", section(html, "Verifications"))
    assert rows == [
        (verdict, f, dbfs) for dbfs, verdict in (("-12", "failed"), ("-1", "passed")) for f in ("10.77", "1.07")
    ]
    assert "<corners>" not in html
    assert "<corners>: 4 points, 2 failed" in section(html, "Sweeps")

    assert re.search('class="verdict failed".*?2 of 4 points passed. Outside its limit: SNR.', html, re.DOTALL)

    pass_map = panel_figure(partial(plot_pass_map, points=labcal.results(run)[1:]))
    assert [text.get_text() for text in pass_map.axes[0].texts] == ["FAIL", "FAIL", "pass", "pass"]
    low, high, limit = run.plot().axes[0].lines
    assert list(low.get_xdata()) == [1.07e6, 10.77e6]
    assert max(low.get_ydata()) < limit.get_ydata()[0] < min(high.get_ydata())


@pytest.mark.parametrize(
    ("steps", "truth", "opening"),
    [
        ([QUICK_FOREGROUND], {"faults": ["stuck-relay"]}, "failed "),
        ([{"foreground": {"waveform": "dc", "levels": 300, "pairs": 8192}}], {}, r"remaining error [\d.]+ LSB "),
        ([QUICK_FOREGROUND, sweep(LIMITED, level=["-3 dBFS", "-1 dBFS"])], {}, "passed 2 of 2 points passed.$"),
        ([background(updates=2, method="sgd", mu=0.05)], {}, r"drift [\d.]+ LSB .* No drift limit was set"),
        ([{"wait": "1 h"}], {}, "no calibration "),
    ],
)
def test_each_run_has_a_page_that_opens_with_its_own_answer(tmp_path, steps, truth, opening):
    html = report(run_with(tmp_path, steps, simulation=truth), tmp_path)
    assert re.match(opening, words(re.search('<p class="verdict.*?</p>', html, re.DOTALL)[0]))


def test_figures_against_frequency_keep_their_bounds():
    tones = [
        {
            "frequency_hz": hertz,
            "before": {"adc_sfdr_db": 60},
            "after": {"adc_sfdr_db": 90, "adc_sfdr_is_bound": hertz < 5e6},
        }
        for hertz in (30e6, 3e6)
    ]
    (sfdr,) = band_panels(tones, (2e6, 40e6))
    lines = {line.get_label(): line.get_xydata().tolist() for line in panel_figure(sfdr).axes[0].lines}
    assert lines == {"before": [[3e6, 60], [30e6, 60]], "after": [[3e6, 90], [30e6, 90]], "at least": [[3e6, 90]]}


def test_a_command_in_a_message_is_set_as_code_and_all_else_stays_text():
    page = environment_of("labcal.report").from_string("{{ message | prose }}")
    assert page.render(message="See `labcal <b>` <i>") == "See <code>labcal &lt;b&gt;</code> &lt;i&gt;"


def test_a_calibration_file_has_a_page_and_is_never_overwritten_by_it(tmp_path):
    copy = tmp_path / "cal.json"
    copy.write_bytes((FIXTURES / "calibration-1.json").read_bytes())
    stated = labcal.load_calibration(copy).remaining_error_lsb
    assert f"{stated:.2f} LSB peak" in report(str(copy), tmp_path, store=tmp_path / "absent.db")
    with pytest.raises(labcal.InputError, match="also an input"):
        labcal.write_report(copy, copy)


@pytest.mark.parametrize("name", ["r.pdf", "r.PNG", "r.xlsx"])
def test_a_page_is_not_written_under_the_name_of_another_format(tmp_path, name):
    with pytest.raises(labcal.InputError, match="HTML"):
        labcal.write_report(FIXTURES / "calibration-1.json", tmp_path / name)
    assert not (tmp_path / name).exists()


def test_a_store_of_the_first_release_has_a_page_with_its_limits(tmp_path):
    store = shutil.copy(FIXTURES / "store-1.db", tmp_path)
    verified = next(run for run in labcal.runs(store=store) if any(r.data.get("limits") for r in labcal.results(run)))
    assert re.search(r"[\d.]+ LSB .* passed", section(report(verified, tmp_path), "Limits"))
