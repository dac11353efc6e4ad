"""Running a plan's steps, and ending the run properly whatever happens. docs/exits.md has the details."""

from contextlib import suppress
from dataclasses import replace

from labcal.bench.bench import OutputMayBeOn
from labcal.errors import CalibrationError, InputError, LabcalError, StoreError
from labcal.sequencer.background import run_background
from labcal.sequencer.foreground import run_foreground
from labcal.sequencer.outline import describe
from labcal.sequencer.plan import PlannedStep
from labcal.sequencer.signals import safely
from labcal.sequencer.state import RunState
from labcal.sequencer.verify import run_verify
from labcal.store.records import Status

_STEPS = {"foreground": run_foreground, "verify": run_verify, "background": run_background}


class _AnotherChip(InputError):
    pass


def execute(state: RunState, plan: list[PlannedStep], *, resumed: bool) -> None:
    """Returns if the run passed or failed. Errors and signals are raised, once the bench is safe."""
    try:
        with safely(state.guard, state.bench):
            _begin(state, resumed)
            while state.position.step < len(plan) and not state.position.failure:
                step = plan[state.position.step]
                state.tell("step", f"[{step.index + 1}/{len(plan)}] {describe(step)}")
                _STEPS[step.kind](state, step)
    except CalibrationError as error:
        _end(state, "failed", str(error))
    except _AnotherChip:
        raise  # the run stays as it was
    except BaseException as error:
        if isinstance(error, OutputMayBeOn) and (first := _first_cause(error)):
            error.add_note(f"Before that: {first}")
        # A full disk may refuse this too. The run then shows as interrupted, which it is.
        with suppress(StoreError):
            _end(state, "interrupted" if isinstance(error, KeyboardInterrupt) else "error", str(error) or repr(error))
        raise
    else:
        _end(state, "failed" if state.position.failure else "passed", state.position.failure)


def _first_cause(error: BaseException) -> BaseException | None:
    """What was being handled when the generator could not be switched off."""
    first = None
    while error.__context__ is not None:
        error = error.__context__
        first = error if isinstance(error, LabcalError | KeyboardInterrupt) else first
    return first


def _begin(state: RunState, resumed: bool) -> None:
    bench, provenance = state.bench, state.store.run(state.run).provenance
    state.tell("start", f"{provenance.sequence} on {provenance.serial}" + " (simulated)" * bench.file.embedded)
    bench.connect()
    before, now = provenance.instruments.get("dut"), bench.identities["dut"]
    # The fourth field of an identity is the firmware, which may well be updated during a long run.
    if before is not None and before.split(",")[:3] != now.split(",")[:3]:
        raise _AnotherChip(
            f"Run {state.run} belongs to the chip that identified as {before!r}, but this one is {now!r}. "
            "Put that chip back, or start a new run."
        )
    with state.guard.held():
        if not provenance.instruments:
            state.store.set_provenance(state.run, replace(provenance, instruments=bench.identities))
        state.store.set_status(state.run, "running")
    if resumed:
        changes = [
            f"the {role} is now {new}"
            for role, new in bench.identities.items()
            if provenance.instruments.get(role, new) != new
        ]
        if bench.file.document.text != provenance.files["bench"]:
            changes.append(f"the bench file is now:\n{bench.file.document.text}")
        state.note("resume", "; ".join([f"Resumed at step {state.position.step + 1}", *changes]))
        state.flush()


def _end(state: RunState, status: Status, message: str) -> None:
    state.flush()
    state.store.set_status(state.run, status, state.clock.now(), message)
