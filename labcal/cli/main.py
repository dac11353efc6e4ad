"""The `labcal` command: its table of commands, and the way failures become exit statuses."""

import io
import os
import sys
from typing import Annotated

import typer

import labcal
from labcal.cli import bench, calibrate, export, history, measure, run, simulate
from labcal.cli.common import Verbose, fail, show_traffic
from labcal.errors import InputError, LabcalError, StoreError
from labcal.sequencer.signals import own_the_process

app = typer.Typer(
    help="Homogeneity Enforced Calibration of pipelined ADCs. Start with `labcal demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # rich's help screen would double the start-up time
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _module in (run, bench, simulate, history, calibrate, measure, export):
    for _command in _module.COMMANDS:
        app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"labcal {labcal.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    show_traffic(verbose)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Windows pipes default to a code page without α and θ.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    # The matrices here are small: BLAS threads only spin and take a core from the instruments' I/O.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    own_the_process()
    try:
        app(prog_name="labcal")
    except LabcalError as error:
        fail(error)
    except MemoryError:
        fail(InputError("Out of memory. Use a shorter record, or aligned .npy files, which are read in chunks."))
    except OSError as error:  # such as a full disk behind standard output
        fail(StoreError(f"{error.strerror or error}{f': {error.filename}' * bool(error.filename)}."))
