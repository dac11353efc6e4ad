"""Checking the wiring at a safe amplitude, before a run."""

from dataclasses import dataclass, replace
from typing import Literal

from labcal.acquisition import amplitude
from labcal.acquisition.acquirer import Acquisition, layout_suspected, take_series
from labcal.acquisition.amplitude import Reading
from labcal.analysis.layout import LayoutError, check_layout
from labcal.bench.bench import Bench
from labcal.errors import CalibrationError
from labcal.hec.coverage import good_frequency
from labcal.hec.findings import alpha_warning
from labcal.hec.verification import Survey, survey

_SAFE_AMPLITUDE = 0.45  # of the input range: safe even if it doubles
CHECK_SAMPLES = 32_768
_USUAL_TONE = 0.1  # of the sample rate
_NOISY_LSB = 3.0  # above this, records of the usual length may miss the usual limit
_IMPURE_DB = -30.0  # far worse than any generator: something clips
_HIDES_ADC_DB = -70.0  # about a good pipeline's own distortion


@dataclass(frozen=True)
class Finding:
    """One thing that `check` measured.

    Attributes
    ----------
    name : str
        Such as ``"direct gain"``, ``"alpha"`` or ``"noise"``.
    value : float or None
        None if it could not be measured.
    unit : str
        Empty for a ratio.
    verdict : {"ok", "warning", "fault"}
        A fault would stop a run.
    advice : str
        What to do about it. Usually empty if the verdict is ``"ok"``.
    """

    name: str
    value: float | None
    unit: str
    verdict: Literal["ok", "warning", "fault"] = "ok"
    advice: str = ""


@dataclass(frozen=True)
class Check:
    """What `check` found.

    Attributes
    ----------
    identities : dict
        The identity of each role's instrument.
    findings : tuple of Finding
        In the order in which they were measured, up to the first fault.
    passed : bool
        True if no finding is a fault.

    Examples
    --------
    >>> found = labcal.check("rough")
    >>> [round(finding.value, 3) for finding in found.findings if finding.name == "alpha"]
    [0.505]
    """

    identities: dict[str, str]
    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        return all(finding.verdict != "fault" for finding in self.findings)


def _finding(name: str, value: float | None, unit: str, warning: str | None) -> Finding:
    if warning:
        return Finding(name, value, unit, "warning", warning)
    return Finding(name, value, unit)


def check_bench(bench: Bench, frequency: float | None) -> Check:
    """Check a connected bench with a sine of `frequency`, or of a default one. The caller closes the bench."""
    findings = _surroundings(bench)
    if bench.has("generator"):
        frequency = frequency or good_frequency(bench.adc, _USUAL_TONE * bench.adc.sample_rate, CHECK_SAMPLES)
        findings += _SignalCheck(bench, frequency).findings()
    else:
        findings += _check_any_signal(bench)
    return Check(bench.identities, tuple(findings))


def _check_any_signal(bench: Bench) -> list[Finding]:
    """With no generator, check that the board gives valid codes, and their layout if the signal is a sine."""
    try:
        record = bench.record(amplitude.short_record(bench))
        check_layout(bench.adc, record)
    except LayoutError as error:
        return [_wrong_layout(error)]
    return [Finding("record", len(record), "valid samples")]


def _wrong_layout(error: LayoutError) -> Finding:
    return Finding("layout", None, "", "fault", str(error))


def _surroundings(bench: Bench) -> list[Finding]:
    findings = []
    if bench.has("thermometer"):
        celsius = bench.temperature()
        findings.append(_finding("temperature", celsius, "°C", "Check the probe." if celsius is None else None))
    if bench.has("chamber"):
        findings.append(Finding("chamber", bench.chamber.read(), "°C"))
    if bench.has("supply"):
        volts, amperes = bench.supply.read()
        findings += [Finding("supply", volts, "V"), Finding("supply current", amperes, "A")]
    return findings


class _SignalCheck:
    """Follows a sine through the bench as a run would, but to less than half of the input range."""

    def __init__(self, bench: Bench, frequency: float) -> None:
        self._bench, self._frequency = bench, frequency
        self._switch, self._hold = bench.file.spec.switch, bench.file.spec.dut.hold
        self._target = _SAFE_AMPLITUDE * amplitude.input_range(bench)
        self._findings: list[Finding] = []
        self._under_test = Finding("direct gain", None, "")  # the finding that a refusal would make a fault

    def findings(self) -> list[Finding]:
        try:
            amplitude.check_generator_range(self._bench, self._frequency, self._target)
        except ValueError as error:
            return [Finding("generator's range", None, "", "fault", f"{error}.")]
        try:
            with layout_suspected(self._bench):
                self._measure()
        except LayoutError as error:
            self._findings.append(_wrong_layout(error))
        except CalibrationError as error:
            self._findings.append(replace(self._under_test, verdict="fault", advice=str(error)))
        return self._findings

    def _measure(self) -> None:
        bench = self._bench
        scaled = self._low_reading("scaled", self._switch.alpha) if self._switch else None
        low = self._low_reading("direct", None)
        self._under_test = Finding("direct gain", low.gain, "")
        amplitude.check_direct(bench, low)
        if scaled is not None:
            self._check_relay(low, scaled)
        plan = amplitude.approach(bench, self._frequency, self._target, low)
        found = plan.confirm(bench, amplitude.read(bench, self._frequency, plan.setting, plan.last.gain))
        assert bench.board.latest is not None
        check_layout(bench.adc, bench.board.latest)
        self._findings.append(_finding("direct gain", found.gain, "", amplitude.amplitude_warning(found, self._target)))
        surveyed = None
        if self._hold:
            surveyed = self._survey_the_hold(self._hold.alpha)
        if self._switch:
            surveyed = self._survey_the_switch(self._switch.alpha, low, found.setting)
        if surveyed is not None:
            self._findings += [_noise(surveyed), _distortion(surveyed)]

    def _low_reading(self, path: str, known_gain: float | None) -> Reading:
        """As low as a run's, whose target is about twice this one."""
        return amplitude.low_reading(self._bench, path, self._frequency, 2 * self._target, known_gain)

    def _check_relay(self, direct: Reading, scaled: Reading) -> None:
        assert self._switch is not None
        before, self._under_test = self._under_test, Finding("alpha", scaled.gain / direct.gain, "")
        amplitude.check_relay(direct, scaled, self._switch.alpha)
        self._under_test = before

    def _survey_the_hold(self, alpha: float) -> Survey:
        bench = self._bench
        self._under_test = Finding("hold alpha", None, "")
        wanted = Acquisition("hold", CHECK_SAMPLES, alpha).for_board(bench.board)
        direct, scaled = take_series(wanted, lambda: bench.held_pairs(wanted.record_length))
        surveyed = survey(bench.adc, wanted.group((direct, scaled)), "aligned")
        self._add_alpha("hold alpha", surveyed, alpha)
        return surveyed

    def _survey_the_switch(self, alpha: float, low: Reading, setting: float) -> Survey:
        bench = self._bench
        self._under_test = Finding("noise", None, "LSB rms")
        wanted = Acquisition("switch", CHECK_SAMPLES, alpha).for_board(bench.board)
        (direct,) = take_series(wanted, lambda: (bench.record(wanted.record_length),))
        self._check_relay(low, self._low_reading("scaled", alpha * low.gain))
        bench.sine(self._frequency, setting)
        (scaled,) = take_series(wanted, lambda: (bench.record(wanted.record_length),))
        bench.output_off()
        surveyed = survey(bench.adc, wanted.group((direct, scaled)), "phase")
        self._add_alpha("alpha", surveyed, alpha)
        return surveyed

    def _add_alpha(self, name: str, surveyed: Survey, declared: float) -> None:
        warning = " ".join(alpha_warning(surveyed.alpha, declared))
        self._findings.append(_finding(name, surveyed.alpha, "", warning))


def _noise(surveyed: Survey) -> Finding:
    warning = None
    if surveyed.noise_lsb > _NOISY_LSB:
        warning = "Use more `pairs`, or reduce the noise: check the grounding and the jitter, and filter the generator."
    return _finding("noise", surveyed.noise_lsb, "LSB rms", warning)


def _distortion(surveyed: Survey) -> Finding:
    finding = Finding("source distortion", surveyed.source_thd_db, "dBc")
    if surveyed.source_thd_db > _IMPURE_DB:
        return replace(finding, verdict="warning", advice="Filter the source, and check for a clipping buffer.")
    if surveyed.source_thd_db > _HIDES_ADC_DB:
        harmless = "This does not harm the calibration, but it limits the SNDR and SFDR of a plain record."
        return replace(finding, advice=harmless)
    return finding
