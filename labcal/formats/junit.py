"""Results as JUnit XML: a suite for each run, and a case for each result.

The file is valid against `junit-10.xsd` of Jenkins' xunit plug-in, which allows `<properties>` only inside a suite. So
a case's figures are in the `<properties>` element just before it, and as lines of `name=value` in its `<system-out>`.
With `case_properties` they are inside the case instead, as pytest writes them, and the file is not valid against it.
"""

from collections.abc import Iterable, Mapping
from typing import BinaryIO
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from labcal.clock import iso_time
from labcal.formats.tables import xml_text
from labcal.store.reader import Run
from labcal.store.records import StepResult


def save_junit(runs: Iterable[tuple[Run, list[StepResult]]], stream: BinaryIO, *, case_properties: bool) -> None:
    root = Element("testsuites", name="labcal")
    for run, results in runs:
        suite = _add(root, "testsuite", name=f"{run.serial} {run.id}", timestamp=iso_time(run.started)[:19])
        _add_properties(suite, {"serial": run.serial, "run": run.id, "sequence": run.sequence, "lot": run.lot})
        names: dict[str, int] = {}
        for result in results:
            _add_result(suite, run, result, _case_name(result, names), case_properties)
        _add_ending(suite, run, results)
        _count(suite, tests="testcase", failures="failure", errors="error", skipped="skipped")
    _count(root, tests="testcase", failures="failure", errors="error")
    if case_properties:
        _count(root, skipped="skipped")
    indent(root)
    ElementTree(root).write(stream, encoding="utf-8", xml_declaration=True)


def _add(parent: Element, tag: str, **attributes: str) -> Element:
    return SubElement(parent, tag, {key: xml_text(value) for key, value in attributes.items()})


def _add_properties(parent: Element, values: Mapping[str, object]) -> None:
    known = {name: value for name, value in values.items() if value is not None}
    if known:
        properties = _add(parent, "properties")
        for name, value in known.items():
            _add(properties, "property", name=name, value=str(value))


def _case_name(result: StepResult, taken: dict[str, int]) -> str:
    """A name that is unique in its suite and the same in each run, because CI servers follow a case by name."""
    conditions = result.conditions
    point = ", ".join(f"{axis}={conditions[axis]:.10g}" for axis in result.data.get("axes", []) if axis in conditions)
    name = f"{result.name} [{point}]" if point else result.name
    taken[name] = taken.get(name, 0) + 1
    return name if taken[name] == 1 else f"{name} ({taken[name]})"


def _add_result(suite: Element, run: Run, result: StepResult, name: str, case_properties: bool) -> None:
    values = {key: value for key, value in {**result.conditions, **result.figures}.items() if value is not None}
    if not case_properties:
        _add_properties(suite, {"testcase": name, **values})
    case = _add(suite, "testcase", classname=f"{run.sequence}.{run.serial}", name=name)
    if case_properties:
        _add_properties(case, values)
    if not result.passed:
        _add(case, "failure", message=result.data.get("failure") or run.message)
    if not case_properties:
        _add(case, "system-out").text = "\n".join(xml_text(f"{key}={value}") for key, value in values.items())


def _add_ending(suite: Element, run: Run, results: list[StepResult]) -> None:
    """A run that did not pass must show as such, even if all the results that it reached passed."""
    if run.status == "passed" or (run.status == "failed" and not all(result.passed for result in results)):
        return
    case = _add(suite, "testcase", classname=f"{run.sequence}.{run.serial}", name="run")
    tag = {"failed": "failure", "running": "skipped"}.get(run.status, "error")
    _add(case, tag, message=run.message or f"The run is {run.status}.")


def _count(element: Element, **tags: str) -> None:
    """Give the element an attribute for each keyword, with the number of such tags below it."""
    for attribute, tag in tags.items():
        element.set(attribute, str(len(element.findall(f".//{tag}"))))
