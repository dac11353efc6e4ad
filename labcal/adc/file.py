"""The ADC description file, and the same description as plain data inside other files."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

import yaml
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from labcal.adc.description import MAX_CHANNELS, MAX_SKEW, MAX_STAGES, MAX_TOTAL_LEVELS, Adc, Coding, Sar, Stage
from labcal.adc.wiring import field_width
from labcal.config import yamlfile
from labcal.config.model import Count, Frequency, Ratio, Section, Text, Voltage, validate
from labcal.config.yamlfile import locate

_MAX_BITS = 24
_MAX_STAGE_BITS = 8  # a stage code must fit a byte; a wider back end is split into its bits
_MAX_BACK_END_BITS = 14


def _usable_weights(weights: list[float]) -> list[float]:
    if 0 in weights or sum(weight > 0 for weight in weights) < 2:
        raise ValueError("needs at least two positive weights, and none of 0; only a dither bit's is negative")
    return weights


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


_Skew = Annotated[Count, Field(ge=-MAX_SKEW, le=MAX_SKEW)]
_Delay = Annotated[Count, Field(ge=-MAX_SKEW * MAX_STAGES, le=MAX_SKEW * MAX_STAGES)]
_Delays = Annotated[list[_Delay], BeforeValidator(_as_list)]  # one value, or one for each bit of a SAR
_Inversions = Annotated[list[bool], BeforeValidator(_as_list)]
_Code = Annotated[Count, Field(ge=0, lt=2**62)]
_Bit = Annotated[Count, Field(ge=0, le=62)]
_Weights = Annotated[list[Ratio], Field(max_length=MAX_STAGES), AfterValidator(_usable_weights)]


class _StageEntry(Section):
    bits: Ratio | None = None
    levels: Annotated[Count, Field(ge=2, le=2**_MAX_BACK_END_BITS)] | None = None
    weights: _Weights | None = None
    gain: Annotated[Ratio, Field(ge=1, le=2**16)] | None = None
    count: Annotated[Count, Field(ge=1, le=MAX_STAGES)] = 1
    coding: Coding | None = None
    codes: tuple[_Code, ...] | None = None
    invert: _Inversions = [False]  # noqa: RUF012 (pydantic copies it)
    lsb_first: bool = False
    delay: _Delays | None = None
    field: tuple[_Bit, _Bit] | None = None

    @field_validator("bits")
    @classmethod
    def _whole_or_half(cls, bits: float | None) -> float | None:
        if bits is None or (1 <= bits <= _MAX_STAGE_BITS and not (2 * bits) % 1):
            return bits
        if _MAX_STAGE_BITS < bits <= _MAX_BACK_END_BITS and not bits % 1:
            return bits
        raise ValueError(f"{bits:g} is not one of 1, 1.5, 2, 2.5 … 8, or up to 14 whole bits for the last stage")

    @model_validator(mode="after")
    def _is_one_stage(self) -> Self:
        if [self.bits, self.levels, self.weights].count(None) != 2:
            raise ValueError("give one of `bits`, `levels` and `weights`")
        if self.field and (self.count > 1 or self.field[0] < self.field[1]):
            raise ValueError("`field` is [highest bit, lowest bit] of one stage; list each stage by itself")
        if self.field and self.weights and self.field[0] - self.field[1] + 1 != len(self.weights):
            raise ValueError(f"`field` must hold one bit for each of the {len(self.weights)} weights")
        if self.weights and (self.codes is not None or self.lsb_first):
            raise ValueError("a SAR has no `codes` or `lsb_first`; list its `weights` in the order of its bits")
        _check_lengths(self.weights, self.invert, self.delay)
        if self.codes is not None:
            self._check_codes(self.codes)
        return self

    def _check_codes(self, codes: tuple[int, ...]) -> None:
        stage = self.design()
        if self.coding not in (None, "index"):
            raise ValueError("give `coding` or `codes`, not both")
        if len(codes) != stage.levels or len(set(codes)) != stage.levels:
            raise ValueError(f"`codes` must list {stage.levels} different numbers, in the order of a rising input")
        if max(codes) >> field_width(replace(stage, field=self.field)) and (self.field or self.wide):
            raise ValueError(f"the code {max(codes)} has more bits than the stage")

    @property
    def wide(self) -> bool:
        """Whether it has too many codes for one byte, and so is split into bits."""
        return not self.weights and self.design().levels > 2**_MAX_STAGE_BITS

    def design(self) -> Stage:
        if self.bits is None:
            assert self.levels is not None
            return Stage.of_levels(self.levels, self.gain or self.levels / 2)
        stage = Stage.of_bits(self.bits)
        return replace(stage, gain=self.gain or stage.gain)


class _AdcFile(Section):
    name: Text
    sample_rate: Frequency
    full_scale: Voltage
    stages: Annotated[list[_StageEntry], Field(max_length=MAX_STAGES)] | None = None
    weights: _Weights | None = None
    enob: Annotated[Ratio, Field(ge=1, le=_MAX_BITS)] | None = None
    channels: Annotated[Count, Field(ge=1, le=MAX_CHANNELS)] = 1
    coding: Coding = "index"
    skew: _Skew = 0
    delay: _Delays | None = None
    invert: _Inversions | None = None
    lsb_first: bool = False
    mask: Annotated[Count, Field(gt=0, lt=2**63)] | None = None

    @model_validator(mode="after")
    def _has_keys_of_its_kind(self) -> Self:
        if self.stages and (self.delay, self.invert) != (None, None):
            raise ValueError("`delay` and `invert` belong to an entry under `stages`")
        _check_lengths(self.weights, self.invert, self.delay)
        return self

    @property
    def entries(self) -> list[_StageEntry]:
        return [entry for entry in self.stages or [] for _ in range(entry.count)]

    def parts(self) -> tuple[list[Stage], list[Sar]]:
        if self.weights:
            sar = Sar(0, tuple(self.weights))
            delays = self.delay or [self.skew * place for place in sar.stages]
            return _bits_of(sar, delays, self.invert or [False], self.coding), [sar]
        stages: list[Stage] = []
        sars: list[Sar] = []
        for place, entry in enumerate(self.entries):
            delays = entry.delay or [self.skew * place]
            if entry.weights:
                sars.append(Sar(len(stages), tuple(entry.weights), entry.gain))
                stages += _bits_of(sars[-1], delays, entry.invert, entry.coding or "index", entry.field)
                continue
            stage = replace(
                entry.design(),
                coding="index" if entry.codes else entry.coding or self.coding,
                codes=entry.codes,
                invert=entry.invert[0],
                lsb_first=entry.lsb_first,
                delay=delays[0],
                field=entry.field,
            )
            if entry.wide:
                sars.append(Sar.of_back_end(len(stages), stage))
                stages += _bits_of(sars[-1], delays, [False], "index")
            else:
                stages.append(stage)
        return stages, sars


def _check_lengths(weights: list[float] | None, *lists: Sequence[object] | None) -> None:
    if any(values is not None and len(values) not in (1, len(weights or [1])) for values in lists):
        raise ValueError("`delay` and `invert` take one value, or for a SAR a list with one for each weight")


def _bits_of(
    sar: Sar, delays: list[int], inversions: list[bool], coding: Coding, field: tuple[int, int] | None = None
) -> list[Stage]:
    """The one-bit stages of a SAR. A list with one value applies to all of them."""
    return [
        replace(
            bit,
            coding=coding,
            delay=delays[place % len(delays)],
            invert=inversions[place % len(inversions)],
            field=(field[0] - place, field[0] - place) if field else None,
        )
        for place, bit in enumerate(sar.as_stages())
    ]


def load_adc(source: str | Path | Mapping[str, Any]) -> Adc:
    """Read an ADC description.

    Parameters
    ----------
    source : str, Path or dict
        An ADC file, the name of a shipped one such as `paper-13b`, or a dict with the keys of the file.

    Returns
    -------
    Adc
        The converter's design.

    Raises
    ------
    InputError
        If the file is missing or wrong; the message names the line.

    Examples
    --------
    >>> import labcal
    >>> labcal.load_adc("paper-13b").lsb == 2 / 8192
    True
    >>> stages = [{"bits": 2.5, "coding": "gray"}, {"bits": 8}]
    >>> labcal.load_adc({"name": "mine", "sample_rate": "50 MHz", "full_scale": "1 V", "stages": stages})
    <Adc 'mine': 10 bits, 2 stages>
    """
    if isinstance(source, Mapping):
        return adc_from_dict(dict(source), "the ADC description")
    return adc_from_document(yamlfile.load(locate("ADC", source)))


def adc_from_document(document: yamlfile.Document) -> Adc:
    spec = validate(_AdcFile, document)
    if (spec.stages is None) == (spec.weights is None):
        raise document.error(("weights",), "give either `stages` (a pipeline) or `weights` (a SAR)")
    key = ("weights",) if spec.stages is None else ("stages",)
    if any(entry.wide for entry in spec.entries[:-1]):
        raise document.error(key, f"only the last stage may have more than {_MAX_STAGE_BITS} bits")
    if any(entry.levels and entry.gain is None for entry in spec.entries[:-1]):
        raise document.error(
            key, "with `levels`, give `gain` too, since the codes are 1/gain apart; only the last stage needs none"
        )
    stages, sars = spec.parts()
    weights = tuple(spec.weights) if spec.weights else None
    adc = Adc(
        spec.name,
        tuple(stages),
        spec.sample_rate,
        spec.full_scale,
        weights,
        spec.mask,
        spec.enob,
        spec.channels,
        tuple(sars),
        spec.lsb_first,
    )
    if not 2 <= len(adc.columns) <= len(stages) <= MAX_STAGES:
        count = len(stages) if len(stages) > MAX_STAGES else len(adc.columns)
        raise document.error(
            key, f"an ADC has 2 to {MAX_STAGES} stages, the flash and each SAR bit included, not {count}"
        )
    if adc.starts[-1] > MAX_TOTAL_LEVELS or not adc.lsb >= 2.0 ** (1 - _MAX_BITS):
        raise document.error(key, f"past the limit of {_MAX_BITS} bits or {MAX_TOTAL_LEVELS} stage codes in all")
    if adc.columns[-1].levels > 2**_MAX_STAGE_BITS and adc.columns[-1].coding == "thermometer":
        raise document.error(key, "a back end this wide cannot be thermometer-coded; give it `coding: index`")
    fields = sorted(column.field for column in adc.columns if column.field)
    if fields and (len(fields) < len(adc.columns) or any(low[0] >= high[1] for low, high in pairwise(fields))):
        raise document.error(key, "give a `field` for every stage or for none, and let none overlap")
    if spec.enob is not None and spec.enob > math.ceil(adc.bits):
        raise document.error(("enob",), f"is more than the {adc.bits:.3g} bits that the stages resolve")
    return adc


def adc_from_dict(data: object, source: str) -> Adc:
    """The inverse of `adc_to_dict`. `source` names the place in messages."""
    return adc_from_document(yamlfile.Document(source, "", data if isinstance(data, dict) else {}, {}))


def adc_to_dict(adc: Adc) -> dict[str, Any]:
    """The description with the keys of the file, ready for JSON."""
    data: dict[str, object] = {"name": adc.name, "sample_rate": adc.sample_rate, "full_scale": adc.full_scale}
    if adc.weights:
        skew = adc.stages[1].delay
        wiring = _wiring_to_dict(adc.stages)
        if all(stage.delay == skew * place for place, stage in enumerate(adc.stages)):
            wiring = {key: value for key, value in wiring.items() if key != "delay"} | {"skew": skew}
        data |= {"weights": list(adc.weights), "coding": adc.stages[0].coding} | wiring
    else:
        data["stages"] = [_block_to_dict(adc, block) for block in adc.blocks]
    if adc.lsb_first:
        data["lsb_first"] = True
    if adc.mask is not None:
        data["mask"] = adc.mask
    if adc.enob is not None:
        data["enob"] = adc.enob
    if adc.channels > 1:
        data["channels"] = adc.channels
    return data


def adc_to_yaml(adc: Adc, comments: Sequence[str] = ()) -> str:
    """The text of an ADC file, with one line for each stage, below these comment lines."""

    def one_line(value: object) -> str:
        text = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**20)[1:-2]
        return text if isinstance(value, str) else re.sub(r"\.0\b", "", text)

    data = adc_to_dict(adc)
    stages = data.pop("stages", [])
    written = {key: f"{value:#x}" if key == "mask" else one_line(value) for key, value in data.items()}
    lines = [f"# {comment}" for comment in comments] + [f"{key}: {value}" for key, value in written.items()]
    if stages:
        lines += ["stages:", *(f"  - {one_line(stage)}" for stage in stages)]
    return "\n".join([*lines, ""])


def _block_to_dict(adc: Adc, block: range) -> dict[str, object]:
    sar = adc.sar_at(block.start)
    if sar is None or sar.column:
        stage = adc.columns[block.start]
        return _design_to_dict(stage) | _wiring_to_dict([stage])
    entry: dict[str, object] = {"weights": list(sar.weights)}
    if sar.gain is not None:
        entry["gain"] = sar.gain
    return entry | _wiring_to_dict(adc.stages[block.start : block.stop])


def _design_to_dict(stage: Stage) -> dict[str, object]:
    bits = (stage.levels.bit_length() - 1) + stage.levels % 2 / 2
    usual = Stage.of_bits(bits)
    if usual.values != stage.values or (bits > _MAX_STAGE_BITS and bits % 1):
        return {"levels": stage.levels, "gain": stage.gain}
    if usual.gain != stage.gain:
        return {"bits": bits, "gain": stage.gain}
    return {"bits": bits}


def _wiring_to_dict(stages: Sequence[Stage]) -> dict[str, object]:
    """The keys that differ from their defaults, of one stage or of the bits of one SAR."""
    first, last = stages[0], stages[-1]
    entry: dict[str, object] = {}
    if first.coding != "index":
        entry["coding"] = first.coding
    if first.codes:
        entry["codes"] = list(first.codes)
    for key in ("invert", "lsb_first", "delay"):
        values = [getattr(stage, key) for stage in stages]
        if any(values):
            entry[key] = values if len(set(values)) > 1 else values[0]
    if first.field and last.field:
        entry["field"] = [first.field[0], last.field[1]]
    return entry
