"""The `labcal` command: its table of commands, and the way failures become exit statuses."""

import atexit
import gc
import os
import sys
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import labcal
from labcal.cli import bench, calibrate, export, history, measure, results, run, serve, simulate, watching
from labcal.cli.capture_options import CaptureOptionsApart
from labcal.cli.common import Verbose, fail, print_json, show_traffic
from labcal.cli.streams import discard, prepare_streams
from labcal.errors import SIGNAL_EXIT_BASE, InputError, LabcalError, StoreError
from labcal.sequencer.signals import own_the_process

_BROKEN_PIPE = SIGNAL_EXIT_BASE + 13  # as if SIGPIPE had ended it
_BRIEF = {"status", "drift"}  # commands that end before they have made garbage worth collecting
_OBJECTS_A_SEARCH = 10_000  # new ones; at Python's 700, importing the compiler sets off hundreds of searches

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Try it with no hardware": [run.demo, simulate.simulate],
    "Calibrate on a bench": [bench.init, bench.check, run.run, run.resume, run.tray],
    "Work with capture files": [measure.identify, calibrate.fit, calibrate.apply, measure.measure],
    "Load the result into firmware or an FPGA": [export.export, export.core, export.readback],
    "Watch chips over time": [watching.status, watching.drift, watching.report, serve.serve, history.log],
    "Work with stored runs": [
        history.runs,
        results.results,
        results.lot,
        results.captures,
        history.exclude,
        history.push,
    ],
}


class _ByTask(TyperGroup):
    """Lists the commands under the headings of `_COMMANDS`, each with the whole first line of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, commands in _COMMANDS.items():
            with formatter.section(task):
                formatter.write_dl(
                    [(command.__name__.ljust(width), str(command.__doc__).splitlines()[0]) for command in commands]
                )


app = typer.Typer(
    cls=_ByTask,
    epilog="`labcal COMMAND --help` shows a command's options and an example.",
    help="Homogeneity Enforced Calibration of pipelined ADCs. Start with `labcal demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # rich's help screen would double the start-up time
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _ending_well(command: Callable[..., None]) -> Callable[..., None]:
    """typer would give every signal the status of Ctrl-C, and a closed pipe that of a failed limit."""

    @wraps(command)
    def wrapped(**arguments: object) -> None:
        if command.__name__ not in _BRIEF:
            gc.set_threshold(_OBJECTS_A_SEARCH)
            gc.enable()
        try:
            try:
                command(**arguments)
            except (LabcalError, KeyboardInterrupt) as error:
                fail(error)
            finally:
                sys.stdout.flush()
        except BrokenPipeError:
            discard(sys.stdout)  # or Python fails again as it flushes it
            sys.exit(_BROKEN_PIPE)

    return wrapped


for _commands in _COMMANDS.values():
    for _command in _commands:
        app.command(cls=CaptureOptionsApart)(_ending_well(_command))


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
    # Searching the modules for garbage, as they are imported and again at the exit, is a fifth of a short command.
    gc.disable()
    atexit.register(gc.freeze)
    prepare_streams()
    # The matrices here are small: BLAS threads only spin and take a core from the instruments' I/O.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    own_the_process()
    try:
        app(prog_name="labcal")
    except SystemExit as ending:
        usage = ending.__context__  # typer has printed it
        if "--json" in sys.argv[1:] and getattr(usage, "exit_code", None) == InputError.exit_status:
            print_json({"run": None, "status": "error", "message": str(usage)})
        raise
    except MemoryError:
        fail(InputError("Out of memory. Use a shorter record, or aligned .npy files, which are read in chunks."))
    except OSError as error:  # such as a full disk behind standard output
        reason = str(error.strerror or error)
        if error.filename:
            reason += f": {error.filename}"
        fail(StoreError(f"{reason}."))
