"""Faults on request."""

from dataclasses import dataclass

from labcal.bench.roles import ROLES, Role
from labcal.config.model import suggestion
from labcal.errors import InputError

#: Each kind, and the instrument that it strikes unless another is named.
KINDS: dict[str, Role] = {
    "late-reply": "dut",
    "dropped-connection": "dut",
    "unplugged": "dut",
    "instrument-error": "generator",
    "stuck-relay": "switch",
    "high-impedance": "dut",
}
_AT_ONCE = ("stuck-relay", "high-impedance")
_USUAL_DELAY = 8  # commands: past the instrument's identification, and into the work


@dataclass(frozen=True)
class Fault:
    kind: str
    role: Role
    after: int  # commands that the instrument serves first

    @classmethod
    def parse(cls, text: str) -> "Fault":
        """`KIND`, then optionally `:ROLE` and `:N`."""
        kind, *details = text.split(":")
        if kind not in KINDS:
            raise InputError(f"Unknown fault {kind!r}; {suggestion(kind, KINDS)}")
        role, after = KINDS[kind], 0 if kind in _AT_ONCE else _USUAL_DELAY
        for detail in details:
            if detail.isascii() and detail.isdigit():
                after = int(detail)
            elif detail in ROLES:
                role = detail
            else:
                raise InputError(f"Unknown instrument {detail!r} in the fault {text!r}; {suggestion(detail, ROLES)}")
        return cls(kind, role, after)
