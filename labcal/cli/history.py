"""`runs`, `log`, `drift` and `report`."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labcal.cli.common import DEFAULT_STORE, Json, Store, print_json, print_table, quantity, say
from labcal.clock import iso_time

if TYPE_CHECKING:
    from labcal.store.history import History
    from labcal.store.records import Run

_Limit = Annotated[str, typer.Option(help="The error that a frozen calibration may reach.")]
_COLUMNS = ("update", "time", "phase", "alpha", "residual_lsb", "temperature_c", "step", "run", "gain")


def run_summary(run: "Run") -> dict[str, Any]:
    return {
        "run": run.id,
        "status": run.status,
        "message": run.message,
        "serial": run.serial,
        "sequence": run.provenance.sequence,
        "started": iso_time(run.started),
        "ended": None if run.ended is None else iso_time(run.ended),
        "updates": run.updates,
        "simulated": run.provenance.simulated,
    }


def runs(
    serial: Annotated[str | None, typer.Option(help="Only this chip's.")] = None,
    store: Store = DEFAULT_STORE,
    json: Json = False,
) -> None:
    """List the stored runs, newest first."""
    import labcal

    found = [run_summary(run) for run in labcal.runs(serial=serial, store=store)]
    if json:
        print_json({"runs": found})
    elif found:
        keys = ("run", "status", "serial", "sequence", "started", "updates")
        print_table([keys, *([str(run[key]) for key in keys] for run in found)])
    if not found:
        say(f"No runs in {store}" + ("." if store.exists() else ", which does not exist."))


def _rows(page: "History") -> Iterator[list[object]]:
    columns = (page.update, page.time, page.background, page.alpha, page.residual_lsb, page.temperature_c)
    for update, time, background, alpha, residual, celsius, step, run, gain, theta in zip(
        *(column.tolist() for column in (*columns, page.step, page.run, page.gain, page.theta)), strict=True
    ):
        phase, temperature = "background" if background else "foreground", celsius if celsius == celsius else None
        yield [update, iso_time(time), phase, alpha, residual, temperature, step + 1, page.runs[run], gain, *theta]


def _stream(key: str, header: Sequence[str], rows: Iterable[Sequence[object]], json: bool) -> None:
    import csv
    from json import dumps

    if not json:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
        return
    print(f'{{"{key}": [', end="")
    for index, row in enumerate(rows):
        print("," * bool(index) + "\n" + dumps(dict(zip(header, row, strict=True))), end="")
    print("\n]}")


def log(
    run: Annotated[str, typer.Argument(help="A run's id, or a chip's serial.")],
    since: Annotated[str | None, typer.Option(help="ISO 8601; UTC unless it says otherwise.")] = None,
    until: Annotated[str | None, typer.Option(help="Likewise; this moment is included.")] = None,
    events: Annotated[bool, typer.Option("--events", help="Print the run's events instead.")] = False,
    store: Store = DEFAULT_STORE,
    json: Json = False,
) -> None:
    """Print θ over time as CSV."""
    import labcal
    from labcal.api.history import history_pages, stamp

    if events:
        first, last = stamp(since), stamp(until)
        chosen = (e for e in labcal.events(run, store=store) if (first or e.time) <= e.time <= (last or e.time))
        _stream("events", ("time", "kind", "message"), ((iso_time(e.time), e.kind, e.message) for e in chosen), json)
        return
    pages = history_pages(run, since, until, store)
    header = [*_COLUMNS, *(f"theta_{label}" for label in next(pages).labels)]
    _stream("updates", header, (row for page in pages for row in _rows(page)), json)


def drift(
    serial: Annotated[str, typer.Argument(help="A chip's serial, or a run's id.")],
    reference: Annotated[
        str | None, typer.Option(help="A calibration file, or a run's id. Default: the chip's first calibration.")
    ] = None,
    limit: _Limit = "1 LSB",
    store: Store = DEFAULT_STORE,
    json: Json = False,
) -> None:
    """Say how fast a chip drifts, and why, from all its runs."""
    import labcal
    from labcal.config import units
    from labcal.report.words import drift_lines

    found = labcal.drift(serial, reference=reference, limit_lsb=quantity("--limit", limit, units.lsb), store=store)
    allan = [
        {"tau_s": tau, "deviation_lsb": deviation, "within_memory": tau < found.memory_s}
        for tau, deviation in zip(found.allan.tau_s.tolist(), found.allan.deviation.tolist(), strict=True)
    ]
    if json:
        data = {key: value for key, value in asdict(found).items() if not key.startswith("curve_")}
        for place, keys in (
            (data, ("reference_time", "latest_time")),
            (data["forecast"], ("time", "earliest", "latest")),
        ):
            for key in keys if place else ():
                place[key] = place[key] and iso_time(place[key])
        print_json({"serial": serial, **data, "allan": allan})
        return
    print_table(drift_lines(found))
    if allan:
        print("\nOverlapping Allan deviation, rms over the inputs:")
        marks = {True: "shorter than the tracker's memory", False: ""}
        print_table(
            [
                (
                    f"  τ = {units.format_duration(row['tau_s'])}",
                    f"{row['deviation_lsb']:.4f} LSB",
                    marks[row["within_memory"]],
                )
                for row in allan
            ]
        )


def report(
    subject: Annotated[str, typer.Argument(metavar="RUN-OR-SERIAL", help="A run's id, or a chip's serial.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The page to write.")] = Path("report.html"),
    limit: _Limit = "1 LSB",
    store: Store = DEFAULT_STORE,
    json: Json = False,
) -> None:
    """Write a self-contained HTML page for a run or a chip."""
    import labcal
    from labcal.config import units

    labcal.write_report(subject, output, limit_lsb=quantity("--limit", limit, units.lsb), store=store)
    if json:
        print_json({"output": str(output)})
    else:
        print(f"Wrote {output}.")


COMMANDS: list[Callable[..., None]] = [runs, log, drift, report]
