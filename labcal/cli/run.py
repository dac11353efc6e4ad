"""`demo`, `run`, `tray` and `resume`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from labcal.cli.common import (
    DEFAULT_STORE_NAME,
    Json,
    StoreName,
    Verbose,
    fail,
    print_table,
    say,
    show_traffic,
)
from labcal.cli.live import Display, display
from labcal.cli.verdicts import conclude, conclude_tray, print_outline
from labcal.errors import InputError, LabcalError

_SIMULATED_LOT = "SIM-LOT"

_Bench = Annotated[
    str | None, typer.Option(help="A bench file, or a shipped simulated one. Default: the sequence's, or `rough`.")
]


@contextmanager
def _watched(verbose: bool, *, brief: bool = False) -> Iterator[Display]:
    """Show a run's progress, and report a failure with the run's id. Users' own output goes to standard error."""
    show_traffic(verbose)
    shown = None
    try:
        with display(brief=brief) as shown, redirect_stdout(sys.stderr):
            yield shown
    except (LabcalError, KeyboardInterrupt) as error:
        if shown is None or shown.run is None:
            raise
        if shown.status in ("error", "interrupted"):
            error.add_note(f"To continue: labcal resume {shown.run}")
        fail(error, run=shown.run)


def demo(
    output: Annotated[Path, typer.Option("-o", "--output", help="The picture to save.")] = Path("labcal-demo.png"),
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Calibrate and track a simulated, drifting ADC.

    Example: labcal demo -o demo.png
    """
    say("Calibrating a simulated ADC. The first run compiles its kernels, which takes a few seconds.")
    from labcal.api.demo import demo as run_demo
    from labcal.store.reader import store_path

    with _watched(verbose) as shown:
        run, scores = run_demo(output, store_path(store), shown)
    if scores and not json:
        names = {"before": "before", "frozen": "foreground, frozen", "after": "after, tracked"}
        rows = [("", "peak INL", "SNDR", "SFDR", "ENOB")]
        for name, score in scores.items():
            decibels = f"{score.sndr_db:.1f} dB", f"{score.sfdr_db:.1f} dB"
            rows.append((names[name], f"{score.inl_lsb:.2f} LSB", *decibels, f"{score.enob:.2f}"))
        print("\nThe drifted chip, against the simulator's truth: INL from 2 to 40 MHz, and a pure 35 MHz sine")
        print_table(rows)
        print("The background's remaining error is larger, since it also covers inputs that its signal rarely reaches.")
        print(f"\nThe picture is {output}. Next, try: labcal report {run.id} -o report.html")
    conclude(run, store, json, picture=str(output), **{name: asdict(score) for name, score in scores.items()})


def run(
    sequence: Annotated[str, typer.Argument(help="A sequence file, or band, two-phase, corners, paper or drift-90d.")],
    bench: _Bench = None,
    serial: Annotated[str | None, typer.Option(help="The chip's serial. Default: the bench file's.")] = None,
    lot: Annotated[str | None, typer.Option(help="The lot that the chip belongs to.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan and touch no instrument.")] = False,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run a sequence on a bench.

    Example: labcal run sequence.yaml --bench bench.yaml --serial SN07
    """
    import labcal

    if dry_run:
        show_traffic(verbose)
        with redirect_stdout(sys.stderr):
            outline = labcal.dry_run(sequence, bench, serial=serial)
        print_outline(outline, json)
        return
    with _watched(verbose) as shown:
        result = labcal.run(sequence, bench, serial=serial, lot=lot, store=store, watch=shown)
    conclude(result, store, json, shown.hints)


def tray(
    sequence: Annotated[str, typer.Argument(help="A sequence file. Default: a simulated tray.")] = "tray",
    bench: _Bench = None,
    lot: Annotated[str | None, typer.Option(help="The lot of these chips. Required with a sequence.")] = None,
    serials: Annotated[str | None, typer.Option(help="Such as SN01..SN20,X3. Default: you type or scan each.")] = None,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run a sequence on one chip after another.

    The bench is made safe before each change of chip.

    Example: labcal tray sequence.yaml --bench bench.yaml --lot W12 --serials SN01..SN20
    """
    import labcal

    if lot is None and (sequence != "tray" or bench is not None):
        raise InputError("Name the lot of these chips with --lot.")
    lot = _SIMULATED_LOT if lot is None else lot
    with _watched(verbose, brief=True) as shown:
        runs = labcal.run_tray(sequence, bench, lot=lot, serials=serials, store=store, watch=shown)
    conclude_tray(runs, lot, json)


def resume(
    run: Annotated[str, typer.Argument(help="The run's id from `labcal runs`, a unique prefix, or `latest`.")],
    bench: Annotated[str | None, typer.Option(help="The bench file, if it has moved.")] = None,
    store: StoreName = DEFAULT_STORE_NAME,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Continue a run that was interrupted or had an error.

    Example: labcal resume latest
    """
    import labcal

    with _watched(verbose) as shown:
        result = labcal.resume(run, bench, store=store, watch=shown)
    if shown.run is None:
        say("This run has already ended, so there is nothing to resume.")
    conclude(result, store, json)
