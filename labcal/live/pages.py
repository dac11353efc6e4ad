"""The live view's addresses. Each request opens the store afresh, and only to read."""

import math
import threading
from collections.abc import Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import get_args

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from labcal.api.results import lot_page
from labcal.chips.health import Health
from labcal.chips.history import recent_events
from labcal.chips.status import ChipStatus, StatusCache, as_json
from labcal.errors import InputError, LabcalError
from labcal.live.access import Access
from labcal.live.plot_data import new_rows, whole_plot
from labcal.report.chip import history_report
from labcal.report.page import environment_of
from labcal.store.location import Location
from labcal.store.reader import open_store

_RUN_ROWS = 50
_PLOTLY_CACHE = {"Cache-Control": "private, max-age=86400"}  # it is 5 MB
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

#: For each gauge, the field of `ChipStatus` that it shows, and its help.
_GAUGES = {
    "labcal_drift_lsb": ("drift_lsb", "Peak change of the output since the calibration in force."),
    "labcal_limit_lsb": ("limit_lsb", "The sequence's drift limit."),
    "labcal_last_update_timestamp_seconds": ("last_update", "When the correction was last measured."),
    "labcal_recalibrate_by_timestamp_seconds": ("recalibrate_by", "When the drift is forecast to exceed the limit."),
}
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})


def _heading(name: str, text: str) -> list[str]:
    return [f"# HELP {name} {text}", f"# TYPE {name} gauge"]


def _serial(chip: ChipStatus) -> str:
    return f'serial="{chip.name.translate(_ESCAPES)}"'


def _metrics_text(chips: Sequence[ChipStatus]) -> str:
    """The chips' health in Prometheus's text format. A figure that a chip does not have is left out."""
    lines = _heading("labcal_health", "1 for the chip's health, and 0 for each of the others.")
    for chip in chips:
        for health in get_args(Health):
            lines.append(f'labcal_health{{{_serial(chip)},health="{health}"}} {int(chip.health == health)}')
    for name, (field, text) in _GAUGES.items():
        lines += _heading(name, text)
        for chip in chips:
            if (value := getattr(chip, field)) is not None:
                lines.append(f"{name}{{{_serial(chip)}}} {value}")
    return "\n".join(lines) + "\n"


@cache
def _plotly() -> Path:
    """The script that the plotly package ships, so that nothing is fetched from the internet."""
    return Path(str(resources.files("plotly") / "package_data" / "plotly.min.js"))


def _number(request: Request, name: str, default: float) -> float:
    try:
        value = float(request.query_params.get(name, default))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"`{name}` must be a number.")
    return value


class _Pages:
    def __init__(self, location: Location) -> None:
        self._location = location
        self._statuses = StatusCache()
        self._drawing = threading.Lock()  # matplotlib draws one report at a time

    def _page(self, template: str, status_code: int = 200, **values: object) -> Response:
        text = environment_of("labcal.live").get_template(template).render(store=self._location, **values)
        return HTMLResponse(text, status_code)

    def overview(self, request: Request) -> Response:
        with open_store(self._location) as store:
            chips, lots = self._statuses.overview(store), store.lots()
        troubled_first = sorted(chips, key=lambda chip: (chip.health == "ok", not chip.due))
        return self._page("overview.html.j2", chips=troubled_first, lots=lots)

    def chip(self, request: Request) -> Response:
        serial = request.query_params.get("serial", "")
        with open_store(self._location) as store:
            chip = self._statuses.one(store, serial)
            own = {run.id for run in self._statuses.runs(store, serial)}
            runs = [run for run in store.runs(chip.serial) if run.excluded or run.id in own][:_RUN_ROWS]
            events = recent_events(store, [run for run in runs if not run.excluded])
        return self._page("chip.html.j2", chip=chip, runs=runs, events=events)

    def report(self, request: Request) -> Response:
        with self._drawing, open_store(self._location) as store:
            return HTMLResponse(history_report(store, request.query_params.get("of", "")))

    def lot(self, request: Request) -> Response:
        with self._drawing:
            return HTMLResponse(lot_page(request.query_params.get("name", ""), self._location))

    def status(self, request: Request) -> Response:
        with open_store(self._location) as store:
            return JSONResponse(as_json(self._statuses.named(store, request.query_params.get("serial"))))

    def plot(self, request: Request) -> Response:
        serial, run = request.query_params.get("serial", ""), request.query_params.get("run")
        since, until = _number(request, "since", -math.inf), _number(request, "until", math.inf)
        updates = _number(request, "updates", 0)
        with open_store(self._location) as store:
            if run and math.isfinite(updates) and (added := new_rows(store, serial, run, int(updates))):
                return JSONResponse({"added": added})
            sketch = "sketch" in request.query_params
            return JSONResponse({"whole": whole_plot(store, serial, since, until, sketch=sketch)})

    def metrics(self, request: Request) -> Response:
        with open_store(self._location) as store:
            return Response(_metrics_text(self._statuses.overview(store)), media_type=_METRICS_TYPE)

    def failure(self, request: Request, error: Exception) -> Response:
        """A page keeps trying by itself, so it recovers once the store or the chip is there."""
        status_code = 404 if isinstance(error, InputError) else 503
        if request.url.path.startswith(("/api/", "/metrics")):
            return JSONResponse({"status": "error", "message": str(error)}, status_code)
        return self._page("failure.html.j2", status_code, message=str(error))


def make_app(location: Location, access: Access) -> Starlette:
    pages, plotly = _Pages(location), _plotly()
    routes = [
        Route("/", pages.overview),
        Route("/chip", pages.chip),
        Route("/report", pages.report),
        Route("/lot", pages.lot),
        Route("/api/status", pages.status),
        Route("/api/plot", pages.plot),
        Route("/metrics", pages.metrics),
        Route("/plotly.js", lambda request: FileResponse(plotly, headers=_PLOTLY_CACHE, media_type="text/javascript")),
        Mount("/static", StaticFiles(packages=[("labcal.live", "static")])),
    ]
    guard = Middleware(BaseHTTPMiddleware, dispatch=access.guard)
    return Starlette(routes=routes, middleware=[guard], exception_handlers={LabcalError: pages.failure})
