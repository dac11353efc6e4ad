"""`simulate`."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from labcal.cli.common import Json, print_json, say
from labcal.clock import SystemClock

_FAULTS = "a fault, such as late-reply, unplugged, stuck-relay, switched-on or stale-records (docs/ci.md has all)"


def simulate(
    bench: Annotated[str | None, typer.Option(help="The bench to imitate. Default: rough.")] = None,
    output: Annotated[Path, typer.Option("-o", "--output", help="The bench file to write.")] = Path(
        "simulated-bench.yaml"
    ),
    port: Annotated[int, typer.Option(min=0, max=65535, help="The first TCP port. 0 chooses free ones.")] = 0,
    pty: Annotated[list[str] | None, typer.Option(metavar="ROLE", help="Serve this instrument on a pty.")] = None,
    fault: Annotated[list[str] | None, typer.Option(metavar="KIND[:ROLE][:N]", help=f"Inject {_FAULTS}.")] = None,
    json: Json = False,
) -> None:
    """Serve simulated instruments on loopback until Ctrl-C.

    Example: labcal simulate --bench bench.yaml -o served.yaml
    """
    import labcal
    from labcal.sequencer.signals import SignalGuard

    with SignalGuard(), labcal.simulate(output, bench, faults=fault or (), port=port, ptys=pty or ()) as served:
        with suppress(KeyboardInterrupt):  # a signal is this command's ordinary way to end
            if json:
                print_json({"bench": str(output), "resources": served.resources})
            else:
                print(output.read_text(encoding="utf-8"), end="")
            sys.stdout.flush()
            say(f"Serving until Ctrl-C. Elsewhere, try: labcal check --bench {output}")
            while True:
                SystemClock().sleep(3600)
        say(
            f"Stopped. The ADC saw {served.highest_volts:.3f} V peak at most, the relay moved {served.relay_moves} "
            f"times, and the generator's output is {'ON' if served.output_on else 'off'}."
        )
