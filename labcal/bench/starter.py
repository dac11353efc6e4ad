"""The starter files that `labcal init` writes."""

import re
from pathlib import Path

from labcal.config.text import suggestion
from labcal.config.yamlfile import shipped_folder
from labcal.errors import InputError
from labcal.output import write_text

DEFAULT_BOARD = "scpi-adc"

#: Each kind of capture board: what it is for, and the lines of the `dut` section that belong to its driver.
BOARDS = {
    "command": (
        "a program saves a capture, as a logic analyser's tool does",
        """\
  driver: command
  options:
    # Your program. It must write {samples} samples or more to {file}, or else to its standard output.
    run: "board.py capture {samples} {file}"
  # capture: {raw: u32le}    # how to read the record, if that cannot be seen from its content
""",
    ),
    "stream": (
        "the board answers a request over a serial port or TCP",
        """\
  driver: stream
  resource: "TCPIP::127.0.0.1::5027::SOCKET"   # a serial port is "ASRL/dev/ttyACM0::INSTR" or "ASRL3::INSTR"
  options:
    request: "TEXT:DATA? {samples}"   # the line that makes your board send a record
    end: done                # the line that follows the record; delete this if there is none
  # capture: {raw: u32le}    # if the board sends binary words; or {radix: hex}
""",
    ),
    "function": (
        "a Python function reads the board",
        """\
  driver: function
  options:
    function: "board.py:read"   # called with the number of samples
""",
    ),
    "manual": (
        "you save each capture by hand",
        """\
  driver: manual             # labcal asks you to save each capture, and to type its file's name
  # capture: {radix: hex}    # how to read the files, if that cannot be seen from their content
""",
    ),
    DEFAULT_BOARD: ("your firmware speaks labcal's own SCPI commands", ""),
}


def write_starter(folder: Path, board: str) -> list[Path]:
    """Write a bench, an ADC and a sequence file for a kind of `board`, and return their paths. Nothing is replaced."""
    if board not in BOARDS:
        raise InputError(f"Unknown kind of board {board!r}; {suggestion(board, BOARDS)}")
    texts = {folder / name: text for name, text in _texts(board).items()}
    if existing := [str(path) for path in texts if path.exists()]:
        raise InputError(f"Nothing was written, so as not to replace {', '.join(existing)}. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}.") from error
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)


def _texts(board: str) -> dict[str, str]:
    names = ["bench.yaml", "adc.yaml", "sequence.yaml"]
    _, driver_lines = BOARDS[board]
    if "board.py" in driver_lines:
        names.append("board.py")
    texts = {name: (shipped_folder() / "starter" / name).read_text(encoding="utf-8") for name in names}
    if board == DEFAULT_BOARD:
        return texts
    # The shipped files are for a board that also gives sample-and-hold pairs, which the background step uses.
    bench = re.sub(r"  driver: scpi-adc.*\n  resource.*\n", lambda _: driver_lines, texts["bench.yaml"])
    texts["bench.yaml"] = re.sub(r"  hold:.*\n", "", bench)
    texts["sequence.yaml"] = texts["sequence.yaml"].partition("\n  - background:")[0]
    if board == "manual":  # each tone of a band costs the operator six more captures
        one_tone = "frequency: 10.77 MHz   # or a `band`, for a calibration that holds at other frequencies too\n"
        texts["sequence.yaml"] = re.sub(r"band: .*\n *tones: .*\n", one_tone, texts["sequence.yaml"]).replace(
            "between those tones", "at another frequency"
        )
    return texts
