"""`init` and `check`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from labcal.cli.common import Json, Verbose, print_json, print_table, quantity, show_traffic


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")] = Path(),
    board: Annotated[
        str | None,
        typer.Option(
            metavar="KIND",
            help="How the board is read: command, stream, function, manual or scpi-adc. Default: ask on a terminal, "
            "and otherwise scpi-adc.",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Write starter bench, ADC and sequence files.

    Example: labcal init mybench --board command
    """
    from labcal.bench.starter import DEFAULT_BOARD, write_starter

    if board is None and not json and sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty():
        board = _ask_for_board()
    paths = {path.stem: path for path in write_starter(folder, board or DEFAULT_BOARD)}
    if json:
        print_json({name: str(path) for name, path in paths.items()})
        return
    print(f"Wrote {', '.join(map(str, paths.values()))}. They run as they are, on simulated instruments:")
    print(f"  labcal check --bench {paths['bench']}")
    print(f"  labcal run {paths['sequence']} --bench {paths['bench']}")


def _ask_for_board() -> str:
    from labcal.bench.starter import BOARDS, DEFAULT_BOARD

    print("How will labcal get records from your board?")
    print_table([(f"  {kind}", purpose) for kind, (purpose, _) in BOARDS.items()])
    while (kind := typer.prompt("Kind of board", default=DEFAULT_BOARD).strip().lower()) not in BOARDS:
        print(f"Type one of: {', '.join(BOARDS)}.")
    return str(kind)


def check(
    bench: Annotated[str, typer.Option(help="A bench file, or the name of a shipped one.")],
    frequency: Annotated[
        str | None, typer.Option(help="The test tone. Default: near a tenth of the sample rate.")
    ] = None,
    notify: Annotated[bool, typer.Option("--notify", help="Send a test alert to each `notify` URL.")] = False,
    json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Check the wiring at a safe amplitude before a run.

    Example: labcal check --bench bench.yaml
    """
    import labcal
    from labcal.config import units

    show_traffic(verbose)
    found = labcal.check(bench, frequency=quantity("--frequency", frequency, units.frequency), notify=notify)
    if json:
        print_json({"status": "passed" if found.passed else "failed", **asdict(found)})
    else:
        print_table(list(found.identities.items()))
        print()
        print_table(
            [
                (f.name, "–" if f.value is None else f"{f.value:.4g} {f.unit}", f.verdict, f.advice)
                for f in found.findings
            ]
        )
    raise typer.Exit(0 if found.passed else 1)
