"""`demo`, `run` and `resume`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labcal.cli.common import DEFAULT_STORE, Json, Store, Verbose, fail, print_json, print_table, say, show_traffic
from labcal.cli.live import Display, display
from labcal.errors import LabcalError

if TYPE_CHECKING:
    from labcal.store.records import Run

_BULKY = ("spectrum", "inl_curve", "histogram")


@contextmanager
def _watched(verbose: bool = False) -> Iterator[Display]:
    """A failure of a run that has begun is reported with that run's id."""
    show_traffic(verbose)
    shown = None
    try:
        with display() as shown:
            yield shown
    except (LabcalError, KeyboardInterrupt) as error:
        if shown is None or shown.run is None:
            raise
        if getattr(error, "exit_status", 130) > 2:
            error.add_note(f"To carry on: labcal resume {shown.run}")
        fail(error, run=shown.run)


def _without_curves(data: dict[str, object]) -> dict[str, object]:
    kept = {key: value for key, value in data.items() if key not in _BULKY}
    return {key: _without_curves(value) if isinstance(value, dict) else value for key, value in kept.items()}


def _conclude(run: "Run", store: Path, json: bool, **extra: object) -> None:
    import labcal
    from labcal.cli.history import run_summary

    if json:
        steps = [
            {"step": result.step + 1, "kind": result.kind, "passed": result.passed} | _without_curves(result.data)
            for result in labcal.results(run.id, store=store)
        ]
        print_json(run_summary(run) | {"steps": steps} | extra)
    else:
        print(f"Run {run.id} {run.status}, with {run.updates:,} update{'s' * (run.updates != 1)} of θ in {store}.")
    if run.status != "passed":
        say(f"Failed: {run.message}")
        raise typer.Exit(1)


def demo(
    output: Annotated[Path, typer.Option("-o", "--output", help="The picture to save.")] = Path("labcal-demo.png"),
    store: Store = DEFAULT_STORE,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Watch a simulated, drifting ADC being calibrated."""
    say("Calibrating a simulated ADC. The first run compiles its kernels, which takes a few seconds.")
    from labcal.api.demo import demo as run_demo

    with _watched(verbose) as shown:
        run, scores = run_demo(output, store, shown)
    if scores and not json:
        names = {"before": "before", "frozen": "foreground, frozen", "after": "after tracking"}
        rows = [
            (names[name], f"{s.inl_lsb:.2f} LSB", f"{s.sndr_db:.1f} dB", f"{s.sfdr_db:.1f} dB", f"{s.enob:.2f}")
            for name, s in scores.items()
        ]
        print("\nThe drifted chip, against the simulator's truth and with a pure sine:")
        print_table([("", "peak INL", "SNDR", "SFDR", "ENOB"), *rows])
        print(f"\nThe picture is {output}. Next, try: labcal report {run.id} -o report.html")
    _conclude(run, store, json, picture=str(output), **{name: asdict(score) for name, score in scores.items()})


def run(
    sequence: Annotated[str, typer.Argument(help="A sequence file, or two-phase, paper or drift-90d.")],
    bench: Annotated[
        str | None, typer.Option(help="A bench file, or the simulated rough, paper or ageing. Default: simulated.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan and touch no instrument.")] = False,
    store: Store = DEFAULT_STORE,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run a sequence on a bench."""
    import labcal

    if dry_run:
        _print_plan(sequence, bench, json)
        return
    with _watched(verbose) as shown:
        result = labcal.run(sequence, bench, store=store, watch=shown)
    _conclude(result, store, json)


def _print_plan(sequence: str, bench: str | None, json: bool) -> None:
    import labcal
    from labcal.config.units import format_duration, format_si

    plan = labcal.dry_run(sequence, bench)
    if json:
        print_json({"run": None, "status": "planned", **asdict(plan)})
        return
    print("\n".join(f"{number}. {step}" for number, step in enumerate(plan.steps, 1)))
    duration = "no end" if plan.duration_s is None else f"{format_duration(plan.duration_s)}, plus data transfer"
    level, setting = (format_si(volts, "V", 4) for volts in (plan.highest_level_v, plan.highest_generator_v))
    print_table(
        [
            ("Duration:", duration),
            ("Highest voltage:", f"{level} peak at the ADC; the generator is set to {setting} peak at most"),
            ("Relay moves:", "no end: two for each update" if plan.relay_moves is None else f"{plan.relay_moves:,}"),
        ]
    )


def resume(
    run: Annotated[str, typer.Argument(help="The run's id, from `labcal runs`.")],
    bench: Annotated[str | None, typer.Option(help="The bench file, if it has moved.")] = None,
    store: Store = DEFAULT_STORE,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Carry on an interrupted run."""
    import labcal

    with _watched(verbose) as shown:
        result = labcal.resume(run, bench, store=store, watch=shown)
    _conclude(result, store, json)


COMMANDS: list[Callable[..., None]] = [demo, run, resume]
