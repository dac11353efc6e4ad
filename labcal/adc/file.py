"""The ADC description file, and the same description as plain data inside other files."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from labcal.adc.description import MAX_STAGES, MAX_TOTAL_LEVELS, Adc, Coding, Stage, sar_stages
from labcal.config import yamlfile
from labcal.config.model import Count, Frequency, Ratio, Section, Text, Voltage, validate
from labcal.config.shipped import locate

_MAX_BITS = 24
_Delay = Annotated[Count, Field(ge=0, le=64)]
_Bit = Annotated[Count, Field(ge=0, le=62)]


class _StageEntry(Section):
    bits: Ratio
    count: Annotated[Count, Field(ge=1, le=MAX_STAGES)] = 1
    coding: Coding | None = None
    delay: _Delay | None = None
    field: tuple[_Bit, _Bit] | None = None

    @field_validator("bits")
    @classmethod
    def _whole_or_half(cls, bits: float) -> float:
        if not 1 <= bits <= 8 or (2 * bits) % 1:
            raise ValueError(f"{bits:g} is not one of 1, 1.5, 2, 2.5 … 8")
        return bits

    @model_validator(mode="after")
    def _field_fits(self) -> Self:
        if self.field and (self.count > 1 or self.field[0] < self.field[1]):
            raise ValueError("`field` is [highest bit, lowest bit] of one stage; list each stage by itself")
        return self


class _AdcFile(Section):
    name: Text
    sample_rate: Frequency
    full_scale: Voltage
    stages: list[_StageEntry] | None = None
    weights: list[Annotated[Ratio, Field(gt=0)]] | None = None
    coding: Coding = "index"
    skew: _Delay = 0
    mask: Annotated[Count, Field(gt=0, lt=2**63)] | None = None

    def all_stages(self) -> list[Stage]:
        if self.weights:
            stages = enumerate(sar_stages(self.weights))
            return [replace(stage, coding=self.coding, delay=self.skew * i) for i, stage in stages]
        entries = [entry for entry in self.stages or [] for _ in range(entry.count)]
        return [
            replace(
                Stage.of_bits(entry.bits),
                coding=entry.coding or self.coding,
                delay=self.skew * i if entry.delay is None else entry.delay,
                field=entry.field,
            )
            for i, entry in enumerate(entries)
        ]


def load_adc(source: str | Path) -> Adc:
    """Read an ADC description from a path, or by a shipped name such as `paper-13b`."""
    return adc_from_document(yamlfile.load(locate("ADC", source)))


def adc_from_document(document: yamlfile.Document) -> Adc:
    spec = validate(_AdcFile, document)
    if (spec.stages is None) == (spec.weights is None):
        raise document.error(("weights",), "give either `stages` (a pipeline) or `weights` (a SAR)")
    key = ("weights",) if spec.stages is None else ("stages",)
    count = len(spec.weights or []) + sum(entry.count for entry in spec.stages or [])
    if not 2 <= count <= MAX_STAGES:
        raise document.error(key, f"an ADC has 2 to {MAX_STAGES} stages, the flash included, not {count}")
    if spec.weights and spec.weights[0] < max(spec.weights):
        raise document.error(key, "list the weights most significant first")
    stages = tuple(spec.all_stages())
    weights = tuple(spec.weights) if spec.weights else None
    adc = Adc(spec.name, stages, spec.sample_rate, spec.full_scale, weights, spec.mask)
    if adc.starts[-1] > MAX_TOTAL_LEVELS or not adc.lsb >= 2.0 ** (1 - _MAX_BITS):
        raise document.error(key, f"past the limit of {_MAX_BITS} bits or {MAX_TOTAL_LEVELS} levels in all")
    fields = sorted(stage.field for stage in stages if stage.field)
    if fields and (len(fields) < len(stages) or any(low[0] >= high[1] for low, high in pairwise(fields))):
        raise document.error(key, "give a `field` for every stage or for none, and let none overlap")
    return adc


def adc_from_dict(data: object, source: str) -> Adc:
    """The inverse of `adc_to_dict`. `source` names the place in messages."""
    return adc_from_document(yamlfile.Document(source, "", data if isinstance(data, dict) else {}, {}))


def adc_to_dict(adc: Adc) -> dict[str, object]:
    """The description with the keys of the file, ready for JSON."""
    data: dict[str, object] = {"name": adc.name, "sample_rate": adc.sample_rate, "full_scale": adc.full_scale}
    if adc.weights:
        data |= {"weights": list(adc.weights), "coding": adc.stages[0].coding, "skew": adc.stages[1].delay}
    else:
        data["stages"] = [_stage_to_dict(stage) for stage in adc.stages]
    return data if adc.mask is None else data | {"mask": adc.mask}


def _stage_to_dict(stage: Stage) -> dict[str, object]:
    entry: dict[str, object] = {"bits": int(stage.gain).bit_length() - 1 + stage.levels % 2 / 2}
    if stage.coding != "index":
        entry["coding"] = stage.coding
    if stage.delay:
        entry["delay"] = stage.delay
    if stage.field:
        entry["field"] = list(stage.field)
    return entry
