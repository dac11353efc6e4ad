"""Every foreseeable failure, with the exit status that the command line gives it."""


class LabcalError(Exception):
    """A failure whose message names the cause and what to do about it."""

    exit_status = 1


class CalibrationError(LabcalError):
    """The data cannot support a calibration or a measurement."""

    exit_status = 1


class InputError(LabcalError):
    """A wrong call or input file."""

    exit_status = 2


class InstrumentError(LabcalError):
    """An instrument, or the link to it, failed."""

    exit_status = 3


class StoreError(LabcalError):
    """The run store or an output file could not be read or written."""

    exit_status = 3


class Interrupted(KeyboardInterrupt):
    """A signal asked the run to stop. Not an `Exception`, so that no retry loop swallows it."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"interrupted by signal {signal_number}")
        self.exit_status = 128 + signal_number
