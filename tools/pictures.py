"""Draws the manual's pictures. Run it from the top of a clone: `python tools/pictures.py [NAME ...]`.

`pages` needs Chromium. docs/demo.png comes from `labcal demo`, and docs/paper.png and docs/level.png from benchmarks.
"""

import base64
import io
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imread, imsave
from playwright.sync_api import sync_playwright

import labcal
from labcal.bench.starter import write_starter
from labcal.live.server import LiveView
from labcal.plots.axes import save
from labcal.sim.cases import ROUGH
from labcal.store.location import Location

DOTS_AN_INCH = 100


def idea() -> None:
    """The residual of each pair, which is all that the calibration can see of the chip's errors."""
    adc, rng = labcal.load_adc("paper-13b"), np.random.default_rng(0)
    conditions = replace(ROUGH, aligned=True, samples=16_384)
    records = conditions.records(conditions.chip(adc, rng), rng)
    calibration = labcal.fit(adc, *records, alpha=0.5, pairing="aligned")
    outputs = {
        "As the chip came": [adc.output(record) for record in records],
        "With the correction": [labcal.apply(calibration, record) for record in records],
    }
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (title, (direct, scaled)) in zip(figure.subplots(1, 2, sharey=True), outputs.items(), strict=True):
        residual = (scaled - calibration.alpha * direct) / adc.lsb
        axes.plot(direct, residual - residual.mean(), ".", markersize=1, color="#0072b2")
        axes.set_title(f"{title}: {residual.std():.1f} LSB rms", loc="left", fontweight="bold")
        axes.set_xlabel("$y_x$ / full scale")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel(r"$y_{\alpha x} - \alpha \cdot y_x$ / LSB")
    figure.savefig("docs/idea.png", dpi=DOTS_AN_INCH)


def measuring() -> None:
    direct, _ = labcal.example_captures()
    labcal.measure(direct, adc="paper-13b").plot("docs/measuring.png")


def fit() -> None:
    save(labcal.fit("paper-13b", *labcal.example_captures(), alpha=0.5).plot(), "docs/fit.png")


def first_bench() -> None:
    """The first two pictures of the report of the starter files' run, side by side."""
    with tempfile.TemporaryDirectory() as folder:
        bench, _, sequence, _ = write_starter(Path(folder), "command")
        run = labcal.run(sequence, bench, store=Path(folder, "labcal.db"))
        labcal.write_report(run, Path(folder, "report.html"))
        found = re.findall(r"data:image/png;base64,([^\"]+)", Path(folder, "report.html").read_text("utf-8"))
    imsave("docs/first-bench.png", np.hstack([imread(io.BytesIO(base64.b64decode(data))) for data in found[:2]]))


def sweep() -> None:
    verify = {"verify": {"pairs": 16384, "limits": {"inl": {"max": "0.65 LSB"}}}}
    steps = ["foreground", {"sweep": {"over": {"temperature": [-40, 0, 25, 70, 125]}, "steps": [verify]}}]
    with tempfile.TemporaryDirectory() as folder:
        run = labcal.run({"steps": steps}, "corners", serial="SN7", store=Path(folder, "labcal.db"))
        run.plot().savefig("docs/sweep.png", dpi=DOTS_AN_INCH)


def pages() -> None:
    """The pictures of a sweep, a lot, a report and the live view, all from one store."""
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        store = Path(folder, "labcal.db")
        labcal.run("corners", store=store).plot().savefig("docs/corners.png", dpi=DOTS_AN_INCH)
        subprocess.run([sys.executable, "-m", "labcal", "tray", "--store", store], check=False)  # two chips fail
        labcal.lot("SIM-LOT", store=store).plot().savefig("docs/lot.png", dpi=DOTS_AN_INCH)
        labcal.run("drift-90d", store=store)
        view = LiveView(Location.of(store), "127.0.0.1", 0, None)
        threading.Thread(target=view.run, daemon=True).start()
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, address, height, last_drawn in (
            ("report", "report?of=SIM-AGEING", 1850, "img"),
            ("live-overview", "", 640, ".card"),
            ("live-view", "chip?serial=SIM-AGEING", 1220, "#against-temperature svg"),
        ):
            page = browser.new_page(viewport={"width": 1040, "height": height})
            page.goto(view.url + address)
            page.wait_for_selector(last_drawn)
            page.evaluate("document.querySelector('header span')?.replaceChildren('labcal.db')")
            page.screenshot(path=f"docs/{name}.png")
        view.stop()


if __name__ == "__main__":
    pictures = {draw.__name__: draw for draw in (idea, measuring, fit, first_bench, sweep, pages)}
    for name in sys.argv[1:] or pictures:
        pictures[name]()
