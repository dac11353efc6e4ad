from xml.etree import ElementTree

import labcal

# What Jenkins' junit-10.xsd allows of the elements that labcal writes: their attributes, and their children.
ALLOWED = {
    "testsuites": ({"name", "time", "tests", "failures", "errors"}, {"testsuite"}),
    "testsuite": ({"name", "tests", "failures", "errors", "skipped", "timestamp"}, {"properties", "testcase"}),
    "testcase": ({"name", "classname", "time"}, {"failure", "error", "skipped", "system-out"}),
    "properties": (set(), {"property"}),
    "property": ({"name", "value"}, set()),
    "failure": ({"message"}, set()),
    "system-out": (set(), set()),
}


def test_the_file_fits_the_jenkins_schema_and_has_each_cases_figures(tmp_path):
    (tmp_path / "mine.py").write_text("def note(context):\n    return {'gain_db': 1.5, 'absent': None}\n")
    step = {"call": {"function": f"{tmp_path}/mine.py:note", "limits": {"gain_db": {"max": 1}}}}
    run = labcal.run({"steps": [step]}, store=tmp_path / "s.db")
    labcal.write_results(run, tmp_path / "r.xml")
    root = ElementTree.parse(tmp_path / "r.xml").getroot()
    for element in root.iter():
        attributes, children = ALLOWED[element.tag]
        assert set(element.attrib) <= attributes
        assert {child.tag for child in element} <= children
    _, figures, case = root[0]
    assert {entry.get("name"): entry.get("value") for entry in figures} == {"testcase": "call", "gain_db": "1.5"}
    assert (case.get("name"), case.findtext("system-out"), root.get("failures")) == ("call", "gain_db=1.5", "1")

    labcal.write_results(run, tmp_path / "r.xml", case_properties=True)
    root = ElementTree.parse(tmp_path / "r.xml").getroot()
    assert [entry.attrib for entry in root.findall(".//testcase/properties/*")] == [{"name": "gain_db", "value": "1.5"}]
    assert ([child.tag for child in root[0]], root.get("skipped")) == (["properties", "testcase"], "0")
