"""What the capture boards' drivers share: their options, the register image, and waiting for a file."""

import re
import time
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from pydantic import ValidationError

from labcal.bench import Context
from labcal.config.model import Count, Section, Text
from labcal.errors import InputError

if TYPE_CHECKING:
    from labcal import Adc, Calibration
    from labcal.exports.core import Core

POLL_S = 0.02
QUIET_S = 0.5  # a file that has not changed for this long counts as completely written
_QUOTED_CHARACTERS = 400
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")  # colours and cursor movements
_WHERE = "In a bench file, the core's `fraction_bits`, `terms`, `headroom` and `nyquist_zone` are `options` of the DUT."

_Options = TypeVar("_Options", bound=Section)


class CoreKeys(Section):
    """The options with which the board's correction core was made, as `labcal core` takes them."""

    fraction_bits: Count | None = None
    terms: list[Text] | Text | None = None
    headroom: Count = 0
    nyquist_zone: Count = 1


class Images:
    """Makes the register images for one board's core. Raises `ValueError` if no core has such `keys`."""

    def __init__(self, adc: "Adc", keys: CoreKeys) -> None:
        self._adc, self._keys = adc, keys
        if keys.model_fields_set & set(CoreKeys.model_fields):
            try:
                _ = self._core
            except InputError as error:
                raise ValueError(f"{error} {_WHERE}") from None

    @cached_property
    def _core(self) -> "Core":
        from labcal.exports.core import Core, CoreOptions  # most benches never load

        return Core(self._adc, CoreOptions(**self._keys.model_dump(include=set(CoreKeys.model_fields))))

    def words(self, calibration: "Calibration") -> list[int]:
        """The image of a calibration, from address 0."""
        try:
            return [int(word) for word in self._core.image(calibration)]
        except InputError as error:
            raise InputError(f"The calibration cannot be loaded. {error} {_WHERE}") from None

    def matches(self, calibration: "Calibration", words: Iterable[int]) -> bool:
        """Whether `words` that were read back begin with the calibration's image."""
        image = self.words(calibration)
        return [int(word) for word in words][: len(image)] == image


def parse_options(schema: type[_Options], context: Context) -> _Options:
    """Check a driver's `options`. Raises `ValueError`, which labcal reports with the line of the bench file."""
    try:
        return schema.model_validate(dict(context.options))
    except ValidationError as failure:
        first = failure.errors()[0]
        key = first["loc"][0] if first["loc"] else first["ctx"]["key"]
        if first["type"] == "missing":
            raise ValueError(f"this driver needs `{key}` under `options`; add it") from None
        raise ValueError(f"`{key}` under `options`: {first['msg'].removeprefix('Value error, ')}") from None


def quote(output: bytes) -> str:
    """The end of what a program or a board wrote, as one printable line."""
    text = _TERMINAL_CODE.sub("", output[-_QUOTED_CHARACTERS:].decode("utf-8", "replace"))
    lines = [" ".join(line.split()) for line in text.splitlines()]
    printable = "".join(c if c.isprintable() else "\ufffd" for c in " | ".join(filter(None, lines)))
    return f"…{printable}" if len(output) > _QUOTED_CHARACTERS else printable


def version_of(path: Path) -> tuple[int, int, int] | None:
    """A value that changes whenever the file is written or replaced. None if there is no such file."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_mtime_ns, status.st_size, status.st_ino


def wait_until_written(path: Path, deadline: float) -> bool:
    """Wait until a file has stopped changing. Returns False if it still changes at `deadline`, a monotonic time."""
    version = version_of(path)
    unchanged_since = time.monotonic() - max(time.time() - path.stat().st_mtime, 0)
    while True:
        time.sleep(POLL_S)
        if (latest := version_of(path)) != version:
            version, unchanged_since = latest, time.monotonic()
        elif time.monotonic() - unchanged_since >= QUIET_S:
            return True
        if time.monotonic() > deadline + QUIET_S:
            return False
