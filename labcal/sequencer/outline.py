"""What a plan would do, for `labcal run --dry-run`."""

import math
from dataclasses import dataclass

from labcal.bench.file import BenchFile
from labcal.config.units import format_duration, format_si
from labcal.sequencer.file import Background, Verify
from labcal.sequencer.level import APPROACH, ceiling
from labcal.sequencer.plan import PlannedStep


@dataclass(frozen=True)
class Outline:
    """None stands for no end. Durations leave out the time that records take to transfer."""

    sequence: str
    steps: tuple[str, ...]
    duration_s: float | None
    relay_moves: int | None
    highest_level_v: float  # peak, at the ADC
    highest_generator_v: float  # peak: the most that the generator could be set to while finding that level


def slots(spec: Background) -> float:
    if spec.duration is not None:
        return math.ceil(spec.duration / spec.every - 1e-9)
    return spec.updates or math.inf


def describe(step: PlannedStep) -> str:
    take, spec = step.acquisition, step.spec
    level = format_si(take.level, "V", 4)
    sine = f"a {format_si(take.frequency or 0, 'Hz', 9)} sine at {level}"
    source = {
        "switch": f"{sine}, paired by phase",
        "hold": f"{sine}, through the chip's hold",
        "dc": f"{take.levels} DC levels within ±{level}",
        "application": "the application's signal",
    }[take.route]
    text = f"{step.kind}: {take.pairs:,} pairs of {source}"
    if isinstance(spec, Verify):
        return f"{text}; limits on {', '.join(spec.limits.given()) or 'nothing'}"
    text += f"; {step.settings.method}"
    if isinstance(spec, Background):
        end = f"{slots(spec):,} updates" if math.isfinite(slots(spec)) else "without end"
        text += f"; every {format_duration(spec.every)}, {end}"
    return text


def outline(name: str, plan: list[PlannedStep], bench: BenchFile) -> Outline:
    generator, switch = bench.spec.generator, bench.spec.switch
    moves = seconds = 0.0
    path, relay_proven = None, False
    for step in plan:
        take = step.acquisition
        repeats = slots(step.spec) if isinstance(step.spec, Background) else 1
        visits = {"application": ["application"], "hold": ["direct"]}.get(take.route, ["direct", "scaled"])
        moves += visits[0] != path
        if len(visits) > 1:
            moves += 2 * repeats - 1 + (0 if relay_proven else 2)
            relay_proven = True
        path = visits[-1]
        settings = 0 if take.route == "application" else len(APPROACH) + 3 + 2 * take.levels
        busy = settings * (generator.settle if generator else 0) + len(visits) * take.pairs / bench.adc.sample_rate
        seconds += repeats * max(busy, step.spec.every) if isinstance(step.spec, Background) else busy
    level = max(step.acquisition.level for step in plan)
    seconds += moves * switch.settle if switch and math.isfinite(moves) else 0
    return Outline(
        name,
        tuple(describe(step) for step in plan),
        seconds if math.isfinite(seconds) else None,
        (int(moves) if math.isfinite(moves) else None) if switch else 0,
        level,
        ceiling(level, bench.spec.dut.max_input) * 10 ** (generator.loss / 20) if generator else 0.0,
    )
