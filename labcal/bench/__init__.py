"""Instrument roles, the bench file, the VISA link and the safe state.

The names below are the public interface for drivers; see docs/drivers.md.
"""

from labcal.bench.link import Link, LinkError
from labcal.bench.roles import Context, Dut, Generator, Switch, Thermometer
from labcal.bench.scpi import LinkedInstrument, ScpiInstrument

__all__ = [
    "Context",
    "Dut",
    "Generator",
    "Link",
    "LinkError",
    "LinkedInstrument",
    "ScpiInstrument",
    "Switch",
    "Thermometer",
]
