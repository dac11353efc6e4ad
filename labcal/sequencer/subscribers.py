"""What follows a run's progress on its bench file's behalf: alerts, and the mirror."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from labcal.acquisition.check import Finding
from labcal.bench.file import BenchFile
from labcal.chips.alerts import Alerter, Outbox, receivers, send_test
from labcal.chips.identity import chip_names
from labcal.errors import InputError
from labcal.secrecy import HIDDEN
from labcal.sequencer.journal import Watch
from labcal.store.location import Location
from labcal.store.reader import Run


def _usable_urls(file: BenchFile) -> list[str]:
    """A run that resumes from its stored bench file has lost the URLs that were written out in it."""
    return [url for url in file.spec.notify if not url.endswith(HIDDEN)]


def check_notify(file: BenchFile) -> None:
    """Refuse, before a run, a `notify` URL that could never deliver. Nothing is sent."""
    receivers(_usable_urls(file))


def alert_findings(file: BenchFile, *, send: bool) -> tuple[Finding, ...]:
    """What `labcal check` says of the `notify` URLs. With `send`, each receiver gets a test."""
    if not send:
        check_notify(file)
        return ()
    if not file.spec.notify:
        raise InputError("There is nowhere to send a test: the bench file has no `notify`.")
    findings = []
    for name, taken in send_test(file.spec.notify, file.spec.dut.serial):
        if taken:
            findings.append(Finding("test alert", None, "", "ok", f"{name} accepted it."))
        else:
            advice = f"{name} did not take it. Check the URL, its password and the network."
            findings.append(Finding("test alert", None, "", "fault", advice))
    return tuple(findings)


@contextmanager
def notifying(file: BenchFile, store: Path, run: Run, warn: Callable[[str], None]) -> Iterator[Watch]:
    urls = _usable_urls(file)
    if len(urls) < len(file.spec.notify):
        warn("The stored bench file keeps no secrets, so some alerts go nowhere. Give the bench file with --bench.")
    outbox = Outbox(receivers(urls), warn)
    alerter = Alerter(run.serial, run.id, outbox.post)
    try:
        yield lambda progress: alerter.hear(progress.kind, progress.message, progress.time, progress.data)
    finally:
        outbox.close()


def check_mirror(file: BenchFile) -> Location | None:
    """The bench's mirror, if it has one, once its URL and its library are known to be good. No server is asked."""
    if file.spec.mirror is None:
        return None
    from labcal.store.postgres import connection_settings

    location = Location.of_mirror(file.spec.mirror, f"{file.path}: `mirror`")
    connection_settings(location)
    return location


@contextmanager
def mirroring(
    file: BenchFile, store: Path, run: Run, warn: Callable[[str], None]
) -> Iterator[Callable[[object], None]]:
    """Copy the store to the bench's mirror while the block runs. Gives what to call with each `Progress`."""
    url = check_mirror(file)
    if url is None:
        yield lambda _: None
        return
    from labcal.store.mirror import Mirror

    mirror = Mirror(Location.of(store).absolute(), url, chip_names, run.id, warn)
    try:
        yield lambda _: mirror.nudge()
    finally:
        mirror.finish()
