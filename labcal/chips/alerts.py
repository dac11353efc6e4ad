"""Which of a run's events need attention, and sending alerts about them through Apprise."""

import inspect
import math
import queue
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from labcal.config.units import format_duration
from labcal.errors import InputError
from labcal.extras import needing
from labcal.secrecy import expand, hide_url

_RETRY_PAUSES_S = (5, 60, 600, 3600)  # an outage of the bench's network may have taken the receiver too
_LAST_WAIT_S = 4.0  # at a run's end: enough for a mail server's handshake

Severity = Literal["info", "success", "warning", "failure"]

_LASTING_S = 300.0  # most shorter outages are a reboot or a cable put back, and end by themselves
_LASTING_SHARE = 0.1  # of `retry_for`, where that is less: there must be time left to act
_FIRST_PAUSE_S = 3600.0  # between two alerts for one fault
_PAUSE_GROWTH = 4
_LONGEST_PAUSE_S = 7 * 86400.0  # a fault that stays away this long starts afresh
_WORSE_OUTAGE = 4  # one that lasts this many times the longest so far is news, even in a pause

_ALARMS = {
    "drift": ("is out of its drift limit", "Recalibrate it with a foreground step."),
    "skipped": ("is not being tracked", "Check that the input signal is there and covers the range."),
    "output": ("may still have the generator on", "Switch the generator's output off at its panel now."),
    "chamber": ("is outside its temperature range", "Check the chamber. The chip gets no signal and no power."),
    "chip": ("seems to have been swapped", "Put it back and resume, or start a new run under the other's serial."),
}
_OTHER_ALARM = ("raised an alarm", "Look at the bench.")
_RECALIBRATING = "Nothing at the bench: labcal recalibrates by itself. Export the new calibration if you use a copy."
_OUTAGE_ADVICE = {
    "bench": "Check the instrument's power and cable. The run continues by itself once it answers.",
    "thermometer": "Check the thermometer's power and cable. The run continues without temperatures.",
    "store": "Close the program that has locked the store. The run keeps its rows in memory until then.",
}
_OTHER_ADVICE = _OUTAGE_ADVICE["bench"]
_Ending = tuple[Severity, str, str]
_ENDINGS: dict[str, _Ending] = {
    "passed": ("success", "passed", "Nothing. `labcal report {run}` has the details."),
    "failed": ("failure", "failed", "Do not rely on its calibration until you know why: see `labcal report {run}`."),
    "error": ("failure", "ended with an error", "Fix the cause, then continue with `labcal resume {run}`."),
    "interrupted": ("warning", "was interrupted", "The chip is not being watched. Use `labcal resume {run}`."),
}
_PASSED_WITH_ALARMS: _Ending = ("warning", "passed, with alarms", "Ask `labcal status` whether it is within its limit.")


@dataclass(frozen=True)
class Alert:
    """One message for the receivers."""

    severity: Severity
    title: str
    body: str


class Receiver:
    """One `notify` URL. Only its `name`, which holds no secret, is ever shown."""

    def __init__(self, number: int, url: str) -> None:
        self.name = f"`notify` URL {number} ({hide_url(url)})"
        with needing("notify", "`notify`"):
            import apprise

        # Apprise's own threads would hold up the program's exit for as long as a receiver stays silent.
        # It starts them to send in parallel, and in later versions also to keep a timeout.
        settings: dict[str, Any] = {"app_id": "labcal", "async_mode": False}
        if "service_timeout" in inspect.signature(apprise.AppriseAsset).parameters:
            settings["service_timeout"] = 0
        self._apprise = apprise.Apprise(asset=apprise.AppriseAsset(**settings))
        if not self._apprise.add(expand(url, "notify")):
            raise InputError(f"Apprise does not understand {self.name}. Its manual gives each service's form.")

    def send(self, alert: Alert) -> bool:
        try:
            # Declared as text, it is escaped for the services that take HTML.
            return bool(self._apprise.notify(alert.body, alert.title, alert.severity, body_format="text"))
        except Exception:  # a plug-in's message may quote the URL
            return False


def receivers(urls: Sequence[str]) -> list[Receiver]:
    """Raises InputError for an unset variable or a URL that cannot work. Nothing is sent."""
    return [Receiver(number, url) for number, url in enumerate(urls, 1)]


class _Sender:
    """Delivers to one receiver in order, in a thread of its own, so that a dead one holds up no other."""

    def __init__(self, receiver: Receiver, warn: Callable[[str], None]) -> None:
        self._receiver, self._warn = receiver, warn
        self._waiting: queue.SimpleQueue[Alert | None] = queue.SimpleQueue()
        self._hurry = threading.Event()
        self._thread = threading.Thread(target=self._work, name="labcal alerts", daemon=True)
        self._thread.start()

    def post(self, alert: Alert) -> None:
        self._waiting.put(alert)

    def hurry(self) -> None:
        """Give what is left one more try each, then stop."""
        self._hurry.set()
        self._waiting.put(None)

    def wait_until(self, deadline: float) -> None:
        self._thread.join(max(deadline - time.monotonic(), 0))
        if self._thread.is_alive():
            self._warn(f"{self._receiver.name} did not answer in time, so the last alerts may not have reached it.")

    def _work(self) -> None:
        while (alert := self._waiting.get()) is not None:
            if not self._deliver(alert):
                self._warn(f"{self._receiver.name} did not take the alert {alert.title!r}.")

    def _deliver(self, alert: Alert) -> bool:
        for pause in _RETRY_PAUSES_S:
            last_try = self._hurry.is_set()
            if self._receiver.send(alert):
                return True
            if last_try:
                return False
            self._hurry.wait(pause)
        return self._receiver.send(alert)


class Outbox:
    """`post` never waits and never fails. `warn` hears, from another thread, of what could not be delivered."""

    def __init__(self, to: Sequence[Receiver], warn: Callable[[str], None]) -> None:
        self._senders = [_Sender(receiver, warn) for receiver in to]

    def post(self, alert: Alert) -> None:
        for sender in self._senders:
            sender.post(alert)

    def close(self) -> None:
        deadline = time.monotonic() + _LAST_WAIT_S
        for sender in self._senders:
            sender.hurry()
        for sender in self._senders:
            sender.wait_until(deadline)


@dataclass
class _Pause:
    """Keeps a fault that comes and goes from sending a flood: each alert is followed by a longer silence."""

    until: float = -math.inf
    length_s: float = _FIRST_PAUSE_S
    last_seen: float = -math.inf
    unsent: int = 0  # times that the fault came since its last alert

    def count(self, time: float) -> None:
        if time - self.last_seen > _LONGEST_PAUSE_S:
            self.length_s = _FIRST_PAUSE_S
        self.last_seen = time
        self.unsent += 1

    def begin(self, time: float) -> str:
        """Gives what the alert should say of the times that went untold."""
        times, self.unsent = self.unsent, 0
        self.until = time + self.length_s
        self.length_s = min(_PAUSE_GROWTH * self.length_s, _LONGEST_PAUSE_S)
        if times > 1:
            return f" This has happened {times:,} times since the last alert."
        return ""


@dataclass
class _Outage:
    began: float
    message: str
    lasting_s: float
    told: bool = False


class Alerter:
    """Follows a run's progress, and posts its alarms, its lasting outages, their recovery and its end."""

    def __init__(self, serial: str, run: str, post: Callable[[Alert], None]) -> None:
        self._serial, self._run, self._post = serial, run, post
        self._pauses: defaultdict[tuple[str, str], _Pause] = defaultdict(_Pause)
        self._waiting_alarms: dict[str, tuple[str, Mapping[str, Any]]] = {}
        self._outages: dict[str, _Outage] = {}
        self._longest_outage_s: defaultdict[str, float] = defaultdict(float)
        self._alarms = 0
        self._last_alarm = ""
        self._clock_steps_s = 0.0

    def hear(self, kind: str, message: str, time: float, data: Mapping[str, Any]) -> None:
        if kind == "clock-step":
            self._clock_steps_s += data["step_s"]
        time -= self._clock_steps_s
        if kind == "end":
            self._tell_end(data["status"], message)
            return
        if kind == "alarm":
            self._queue_alarm(message, time, data)
        elif kind == "outage":
            self._open_outage(message, time, data)
        self._tell_alarms(time)
        self._tell_outages(time)
        if kind == "recovered":
            self._close_outage(message, time, data.get("what", "bench"))

    def _alert(self, severity: Severity, headline: str, happened: str, advice: str) -> None:
        body = f"Chip {self._serial}, run {self._run}: {happened}\nWhat to do: {advice}"
        self._post(Alert(severity, f"labcal: {self._serial} {headline}", body))

    def _queue_alarm(self, message: str, time: float, data: Mapping[str, Any]) -> None:
        cause = data.get("cause", "")
        self._alarms, self._last_alarm = self._alarms + 1, message
        self._pauses["alarm", cause].count(time)
        self._waiting_alarms[cause] = (message, data)

    def _tell_alarms(self, time: float) -> None:
        for cause in list(self._waiting_alarms):
            pause = self._pauses["alarm", cause]
            if time < pause.until:
                continue
            message, data = self._waiting_alarms.pop(cause)
            headline, advice = _ALARMS.get(cause, _OTHER_ALARM)
            if data.get("action") == "foreground":
                advice = _RECALIBRATING
            self._alert("failure", headline, f"Alarm. {message}{pause.begin(time)}", advice)

    def _open_outage(self, message: str, time: float, data: Mapping[str, Any]) -> None:
        what = data.get("what", "bench")
        lasting_s = min(_LASTING_S, _LASTING_SHARE * data.get("retry_for_s", math.inf))
        self._pauses["outage", what].count(time)
        self._outages.setdefault(what, _Outage(time, message, lasting_s))

    def _tell_outages(self, time: float) -> None:
        for what, outage in self._outages.items():
            lasted_s = time - outage.began
            if outage.told or lasted_s < outage.lasting_s:
                continue
            pause = self._pauses["outage", what]
            if time < pause.until and lasted_s < _WORSE_OUTAGE * self._longest_outage_s[what]:
                continue
            outage.told = True
            happened = (
                f"The {what} has been unavailable for {format_duration(lasted_s)}. {outage.message}{pause.begin(time)}"
            )
            self._alert("warning", f"has an outage of its {what}", happened, _OUTAGE_ADVICE.get(what, _OTHER_ADVICE))

    def _close_outage(self, message: str, time: float, what: str) -> None:
        outage = self._outages.pop(what, None)
        if outage is None:
            return
        self._longest_outage_s[what] = max(self._longest_outage_s[what], time - outage.began)
        if outage.told:
            self._alert("success", f"has recovered: its {what} is back", message, "Nothing. The run continues.")

    def _tell_end(self, status: str, message: str) -> None:
        severity, ending, advice = _ENDINGS[status]
        happened = f"The run {ending}: {message.rstrip('.')}." if message else f"The run {ending}."
        if self._alarms:
            happened += f" Alarms raised: {self._alarms:,}. The last: {self._last_alarm}"
            if status == "passed":
                severity, ending, advice = _PASSED_WITH_ALARMS
        self._alert(severity, f"run {ending}", happened, advice.format(run=self._run))


def send_test(urls: Sequence[str], serial: str) -> list[tuple[str, bool]]:
    """Send each receiver a test. Gives its name, which holds no secret, and whether it took the message."""
    body = f"Chip {serial}: this is a test from `labcal check`.\nWhat to do: Nothing. Its alerts will arrive here."
    test = Alert("info", f"labcal: {serial} test alert", body)
    return [(receiver.name, receiver.send(test)) for receiver in receivers(urls)]
