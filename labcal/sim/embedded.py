"""The simulated instruments as a VISA library inside this process, so that nothing has to be started."""

import uuid
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyvisa import ResourceManager, errors
from pyvisa.constants import ResourceAttribute, StatusCode
from pyvisa_sim.highlevel import SimVisaLibrary

from labcal.bench.drivers import build_drivers, driver_class
from labcal.bench.port import canonical
from labcal.bench.roles import Role
from labcal.sim.rig import Rig

# pyvisa-sim cannot open every resource, such as a serial port that is named by its path. So it opens one of these.
_SERIAL_PORT, _OTHER_LINK = "ASRL1::INSTR", "TCPIP0::127.0.0.1::1::SOCKET"


@dataclass
class _Connection:
    role: Role
    received: bytearray = field(default_factory=bytearray)
    pending: bytearray = field(default_factory=bytearray)


class _Library(SimVisaLibrary):  # type: ignore[misc]
    """pyvisa-sim's library with the rig behind it. Its own reads, a byte at a time, are too slow for records."""

    rig: Rig

    def _init(self) -> None:
        self.sessions: dict[int, Any] = {}
        self.devices = dict.fromkeys([_SERIAL_PORT, _OTHER_LINK])
        self.roles: dict[str, Role] = {}  # by resource

    def open(self, session: int, resource_name: str, *arguments: Any, **options: Any) -> tuple[int, Any]:
        role = self.roles[canonical(resource_name)]
        name = _SERIAL_PORT if resource_name.upper().startswith("ASRL") else _OTHER_LINK
        handle, status = super().open(session, name, *arguments, **options)
        self.sessions[handle].device = _Connection(role, pending=bytearray(self.rig.twins[role].greeting))
        return handle, status

    def write(self, session: int, data: bytes) -> tuple[int, StatusCode]:
        connection: _Connection = self.sessions[session].device
        connection.received += data
        for command in self.rig.twins[connection.role].commands(connection.received):
            reply = self.rig.exchange(connection.role, command)
            if reply.hang_up:
                raise ConnectionResetError("the connection was dropped")
            if not reply.late:  # on a virtual clock a late reply is one that never comes
                connection.pending += reply.data
        return len(data), StatusCode.success

    def read(self, session: int, count: int) -> tuple[bytes, StatusCode]:
        pending = self.sessions[session].device.pending
        if not pending:
            raise errors.VisaIOError(StatusCode.error_timeout)
        status = StatusCode.success_max_count_read
        if self.get_attribute(session, ResourceAttribute.termchar_enabled)[0]:
            ending, _ = self.get_attribute(session, ResourceAttribute.termchar)
            if (position := pending.find(ending, 0, count)) >= 0:
                count, status = position + 1, StatusCode.success_termination_character_read
        data = bytes(pending[:count])
        del pending[:count]
        return data, status


def embedded_visa(rig: Rig) -> ResourceManager:
    library = _Library(f"labcal-{uuid.uuid4()}")  # pyvisa keeps one library for each name
    library.rig = rig
    for role in rig.twins:
        library.roles.setdefault(canonical(rig.file.sections[role].resource or ""), role)
    return ResourceManager(library)


def embedded_drivers(rig: Rig) -> dict[Role, Any]:
    """The real drivers, on links to the twins. A driver that has a stand-in must load, but is not used."""
    drivers = build_drivers(rig.file, partial(embedded_visa, rig), rig.operator, rig.clock)
    for role in drivers:
        driver_class(rig.written_file, role)
    return drivers
