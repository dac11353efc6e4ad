"""From the numbers that a chip reports for its stages to level indices, and back."""

import numpy as np

from labcal.adc.description import Adc, Stage
from labcal.arrays import Codes, Ints


def field_width(stage: Stage) -> int:
    """The bits that a stage's decision takes in a packed word."""
    if stage.field:
        return stage.field[0] - stage.field[1] + 1
    return stage.levels - 1 if stage.coding == "thermometer" else (stage.levels - 1).bit_length()


def latency(adc: Adc) -> int:
    """The rows that are lost when stages arrive a few clocks apart."""
    delays = [stage.delay for stage in adc.stages]
    return max(delays) - min(delays)


def decode_stage(stage: Stage, reported: Ints) -> Ints:
    """Level indices; where `reported` is impossible the result lies outside 0 … levels − 1."""
    if stage.coding == "thermometer":
        # Counting ones, as a chip's own encoder does, forgives a bubble.
        ones = np.bitwise_count(reported).astype(np.int64)
        return np.where((reported >= 0) & (reported >> min(stage.levels - 1, 63) == 0), ones, -1)
    if stage.coding == "signed":
        # Two's complement in the stage's own field or in a byte, or a number that already has its sign.
        signed = reported
        for width in sorted({field_width(stage), 8}, reverse=True):
            signed = np.where(signed >> (width - 1) == 1, signed - (1 << width), signed)
        return signed + stage.levels // 2
    return reported


def align(adc: Adc, rows: np.ndarray) -> np.ndarray:
    """Line up each sample's decisions. The result is `latency(adc)` rows shorter."""
    if not (lost := latency(adc)):
        return rows
    first = min(stage.delay for stage in adc.stages)
    kept = max(len(rows) - lost, 0)
    return np.column_stack([rows[s.delay - first :][:kept, j] for j, s in enumerate(adc.stages)])


def decode(adc: Adc, reported: np.ndarray, source: str) -> Codes:
    """Checked, time-aligned level indices from one reported whole number per stage and clock."""
    if reported.shape[1:] == (len(adc.stages),) and any(stage.coding != "index" for stage in adc.stages):
        reported = np.column_stack(
            [decode_stage(stage, reported[:, j].astype(np.int64)) for j, stage in enumerate(adc.stages)]
        )
    return align(adc, adc.checked(reported, source))


def encode(adc: Adc, codes: Codes) -> Ints:
    """What a chip reports for these samples. Late stages wrap around, so the length is kept."""
    first = min(stage.delay for stage in adc.stages)
    columns = []
    for stage, index in zip(adc.stages, codes.T.astype(np.int64), strict=True):
        reported = {"index": index, "signed": index - stage.levels // 2, "thermometer": (1 << index) - 1}
        columns.append(np.roll(reported[stage.coding], stage.delay - first))
    return np.column_stack(columns)
