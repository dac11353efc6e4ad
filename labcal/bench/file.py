"""The bench file: which instruments there are, how they are wired, and what the chip can take."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from labcal.adc.description import Adc
from labcal.adc.file import adc_from_document
from labcal.bench.paths import complete, parse_relays
from labcal.bench.roles import ROLES, Role
from labcal.config import units, yamlfile
from labcal.config.model import Alpha, Count, Decibels, Duration, Section, Text, Voltage, validate
from labcal.config.shipped import Source, locate
from labcal.errors import InputError

EMBEDDED = "embedded"  # in place of a VISA library: the simulated instruments, inside this process


def _load(value: object) -> float:
    if str(value).lower().replace("-", "").replace(" ", "") in ("highz", "hiz", "inf", "infinite"):
        return math.inf
    ohms = units.resistance(value)
    if ohms < 1:
        raise ValueError("must be at least 1 ohm, or high-z")
    return math.inf if ohms > 10_000 else ohms  # more than the generators can be told


Load = Annotated[float, BeforeValidator(_load)]
_Relays = Annotated[dict[str, bool], BeforeValidator(parse_relays)]
_Timeout = Annotated[Duration, Field(ge=0.01, le=3600)]


class InstrumentSection(Section):
    driver: Text
    resource: Text | None = None
    timeout: _Timeout = 2.0
    baud_rate: Annotated[Count, Field(gt=0, le=10**8)] | None = None
    options: dict[str, Any] = Field(default_factory=dict)


class GeneratorSection(InstrumentSection):
    channel: Annotated[Count, Field(ge=1, le=2)] = 1
    load: Load = 50.0
    loss: Annotated[Decibels, Field(ge=0, le=60)] = 0.0
    settle: Duration = 0.05


class _Paths(Section):
    direct: _Relays
    scaled: _Relays
    application: _Relays | None = None


class SwitchSection(InstrumentSection):
    paths: _Paths | None = None
    alpha: Alpha
    settle: Duration = 0.05

    @property
    def relays(self) -> dict[str, dict[str, bool]]:
        return complete(self.paths.model_dump(exclude_none=True)) if self.paths else {}

    def has(self, path: str) -> bool:
        """With no relays to name, as for `manual`, every path exists."""
        return self.paths is None or path in self.relays


class _Hold(Section):
    alpha: Alpha


class DutSection(InstrumentSection):
    timeout: _Timeout = 3.0
    adc: Text
    serial: Text
    max_input: Voltage
    hold: _Hold | None = None


class ThermometerSection(InstrumentSection):
    channel: Count | None = None
    probe: Text = "pt100-4wire"


class BenchSpec(Section):
    visa: Text = "@py"
    generator: GeneratorSection | None = None
    switch: SwitchSection | None = None
    dut: DutSection
    thermometer: ThermometerSection | None = None
    simulation: dict[str, Any] | None = None  # read by labcal.sim


@dataclass(frozen=True)
class BenchFile:
    path: Path
    document: yamlfile.Document
    spec: BenchSpec
    adc_document: yamlfile.Document
    adc: Adc

    @property
    def embedded(self) -> bool:
        return self.spec.visa == EMBEDDED

    @property
    def sections(self) -> dict[Role, InstrumentSection]:
        """The generator comes first, so that it is made safe before anything else can fail."""
        return {role: section for role in ROLES if (section := getattr(self.spec, role))}


def load_bench(source: Source) -> BenchFile:
    path = locate("bench", source)
    return bench_from_document(path, yamlfile.load(path))


def bench_from_document(
    path: Path, document: yamlfile.Document, adc_document: yamlfile.Document | None = None
) -> BenchFile:
    spec = validate(BenchSpec, document)
    if "simulation" in document.data and spec.visa != EMBEDDED:
        raise document.error(
            ("simulation",),
            f"belongs to a simulated bench. Write `visa: {EMBEDDED}` for one, or delete this section for real "
            "instruments",
        )
    if spec.switch:
        states = list(spec.switch.relays.values())
        if any(states.count(state) > 1 for state in states):
            raise document.error(("switch", "paths"), "two paths have the same relay states")
    if adc_document is None:
        try:
            adc_path = locate("ADC", spec.dut.adc, path.parent)
        except InputError as error:
            raise document.error(("dut", "adc"), str(error)) from None
        adc_document = yamlfile.load(adc_path)
    return BenchFile(path, document, spec, adc_document, adc_from_document(adc_document))
