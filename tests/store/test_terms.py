"""Corrections with terms, and those of an interleaved converter, come out of the store whole."""

import csv
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from postgres import mirror_url  # noqa: F401
from store_support import (
    FIXTURES,
    command,
    fill_with_old_mirror,
    fixture_store,
    new_run,
    outputs,
    packed_store,
    random_correction,
    update,
)

import labcal
from labcal.chips.calibrations import find_calibration
from labcal.store.blocks import PAGE
from labcal.store.writer import Store

CODES = [[1, 2, 3, 4, 5, 2], [5, 4, 3, 2, 1, 5], [3, 4, 2, 3, 4, 1]]
#: What the last correction of each chip in store-2.db made of them when it was stored.
VALUES = {
    "FIXTURE": [-0.5578882588248171, 0.5589595904326984, 0.045020106771490195],
    "INTERLEAVED": [-0.5544100868097924, 0.5608605452957852, 0.0487800561473092],
}


@pytest.fixture
def released(tmp_path):
    return fixture_store(2, tmp_path)


@pytest.mark.parametrize("serial", VALUES)
def test_format_2_corrects_as_it_did(released, serial):
    logged = labcal.history(serial, store=released).correction(-1)
    held = labcal.run_calibration(serial, store=released).correction
    for correction in (logged, held):
        assert correction.apply(CODES) == pytest.approx(VALUES[serial], abs=1e-12)
    assert logged.table_only.apply(CODES) != pytest.approx(VALUES[serial], abs=1e-5)


def test_format_3_keeps_a_band_calibration_whole_and_resumes(tmp_path):
    path = packed_store("3", tmp_path)
    verified = labcal.run_calibration("BAND", verified=True, store=path)
    for correction in (verified.correction, labcal.history("BAND", store=path).correction(0)):
        values = correction.apply(CODES * 10)[13:16]
        assert values == pytest.approx([0.557704933117738, 0.04602836809911288, -0.5592925282469142], abs=1e-12)
    assert verified.band_hz == pytest.approx((1.91e6, 41.49e6), rel=1e-3)
    assert "front-end term" in verified.assumptions[0]
    assert labcal.lot("W3", store=path).passed == 2
    run = labcal.resume(labcal.runs(serial="BAND", store=path)[0])
    assert (run.status, labcal.run_calibration(run).band_hz) == ("passed", verified.band_hz)
    assert [chip.health for chip in labcal.status(store=path)] == ["ok", "ok"]


def test_format_2_resumes_with_its_terms(released):
    run = labcal.resume("latest", store=released)
    history = labcal.history(run)
    assert (run.status, len(history)) == ("passed", 7)
    assert history.keep[4] > 0  # the tracker's state came back
    compression = history.terms[:, history.term_labels.index("r1^3")]
    assert compression[-1] == pytest.approx(compression[0], rel=0.1)
    assert compression[0] > 0


@pytest.mark.parametrize("serial", VALUES)
def test_the_verified_foreground_has_its_terms_and_figures(released, serial):
    found = find_calibration(serial, verified=True, store=released)
    foreground = labcal.history(serial, store=released).correction(0)
    stored = labcal.results(found.origin["run"], store=released)[0].data
    assert np.array_equal(found.correction.vector, foreground.vector)
    assert "compression" in [term.kind for term in found.terms]
    assert (found.table_error_lsb, found.after.adc_sndr_db) == (
        stored["table_error_lsb"],
        stored["after"]["adc_sndr_db"],
    )


@pytest.mark.parametrize("serial", VALUES)
def test_the_log_prints_the_terms_when_asked_and_otherwise_mentions_them(released, serial):
    history = labcal.history(serial, store=released)
    plain = command("log", serial, "--store", released)
    assert "term_" not in plain.stdout
    assert "--terms" in plain.stderr
    rows = csv.DictReader(command("log", serial, "--terms", "--store", released).stdout.splitlines())
    objects = json.loads(command("log", serial, "--terms", "--json", "--store", released).stdout)["updates"]
    for printed in (rows, objects):
        terms = [[float(row[f"term_{label}"]) for label in history.term_labels] for row in printed]
        assert terms == history.terms.tolist()


def test_a_lot_and_its_table_have_each_channel_the_terms_and_the_adcs_own_figures(released):
    lot = labcal.lot("W2", store=released)
    spreads = {(each.name, each.figure): each for each in (*lot.mismatches, *lot.figures)}
    calibration = find_calibration("INTERLEAVED", verified=True, store=released)
    assert spreads["stage 1", "dac_error_lsb"].serials == ("INTERLEAVED, channel 1", "INTERLEAVED, channel 2")
    assert spreads["foreground", "compression_lsb"].mean == calibration.terms[0].size_lsb
    assert spreads["verify", "adc_sndr_db"].limit_min == 60
    foreground = labcal.results_table(lot="W2", store=released).iloc[0]
    assert foreground["adc_sndr_db"] == calibration.after.adc_sndr_db
    assert foreground["table_error_lsb"] == calibration.table_error_lsb


def test_interleaved_updates_of_several_layouts_come_back_from_blocks_and_rows(tmp_path, adc, rng):
    adc = replace(adc, channels=3)
    kinds = [random_correction(adc, rng, stages, terms) for stages, terms in ((2, True), (3, False), (3, True))]
    written = [*kinds, *[kinds[-1]] * (PAGE - len(kinds)), *kinds]
    with Store(tmp_path / "s.db", write=True) as store:
        store.commit(new_run(store, adc), [update(each, drift_lsb=0.1) for each in written])
    history = labcal.history("S", store=tmp_path / "s.db")
    for row in (0, 1, 2, -3, -2, -1):
        assert outputs(history.correction(row)) == pytest.approx(outputs(written[row]), abs=1e-12)


def test_a_run_stores_only_the_terms_that_it_uses_and_may_gain_more(tmp_path, adc, rng):
    table = random_correction(adc, rng)
    written = [table.with_coefficients(terms) for terms in ({"y^3": [1e-3]}, {"r1^3": [2e-3], "y^2": [3e-3]}, {})]
    with Store(tmp_path / "s.db", write=True) as store:
        run = new_run(store, adc)
        for correction in written:
            store.commit(run, [update(correction, drift_lsb=0.1)])
        assert store.database.query("SELECT length(terms) FROM updates ORDER BY number") == [(8,), (24,), (None,)]
    history = labcal.history("S", store=tmp_path / "s.db")
    assert history.vectors(slice(None)) == pytest.approx(np.array([each.vector for each in written]), abs=1e-15)
    assert not history.terms[:, history.term_labels.index("r2^3")].any()  # programs may count on this column


def test_the_log_and_the_history_give_each_stages_errors_for_an_old_store(tmp_path):
    path = fixture_store(1, tmp_path)
    history = labcal.history("FIXTURE", store=path)
    rows = list(csv.DictReader(command("log", "FIXTURE", "--store", path).stdout.splitlines()))
    objects = json.loads(command("log", "FIXTURE", "--json", "--store", path).stdout)["updates"]
    assert list(rows[0]) == list(objects[0])
    for name in ("s1_gain_error", "s2_dac_error_lsb", "s1_gain_error_uncertainty"):
        for printed in (rows, objects):
            assert [float(row[name]) for row in printed] == pytest.approx(getattr(history, name), rel=1e-6)
    results = labcal.results(history.runs[0], store=path)
    foreground, _, background = (result.data.get("remaining_error_lsb") for result in results)
    assert history.remaining_error_lsb[:4].tolist() == [foreground, *[background] * 3]
    assert (history.s1_gain_error_uncertainty > 0).all()


#: A labcal with one more kind of term, put first so that every other term moves, uses the data of labcal 0.2.0.
WITH_ANOTHER_TERM = """
import json, sys
from labcal.adc import terms
from labcal.adc.terms.kind import Term, TermKind, TermPrior, output

class Extra(TermKind):
    name = "extra"

    def terms(self, adc):
        return [Term("y^6", (output(adc),) * 6, TermPrior("extra", 1e-4))]

    def describe(self, adc, coefficients):
        return "an extra term"

others = dict(terms.KINDS)
terms.KINDS.clear()
terms.KINDS.update({"extra": Extra()} | others)

import labcal
from store_support import command

path, long, url, codes = *sys.argv[1:4], json.loads(sys.argv[4])
assert terms.terms_of(labcal.load_adc("paper-13b"))[0].label == "y^6"
answers = {"block": labcal.history("LONG", store=long).correction(0).apply(codes).tolist()}
for name, store in (("file", path), ("mirror", url)):
    answers[name] = {
        "corrected": {
            chip: labcal.history(chip, store=store).correction(-1).apply(codes).tolist() for chip in sys.argv[5:]
        },
        "exported": labcal.run_calibration("FIXTURE", store=store).correction.apply(codes).tolist(),
        "drift": labcal.drift("FIXTURE", store=store).change_lsb,
        "status": [chip.drift_lsb for chip in labcal.status(store=store)],
        "log": command("log", "INTERLEAVED", "--terms", "--store", store).stdout,
    }
    command("export", "FIXTURE", "-o", f"{path}.h", "--store", store)
run = labcal.resume("latest", store=path)
answers["pushed"] = labcal.push(url, store=path).updates
history = labcal.history(run.id, store=url)
answers["resumed"] = [run.status, float(history.keep[4]), float(history.drift_lsb[4:].max())]
print(json.dumps(answers))
"""


def test_data_of_0_2_0_mean_the_same_after_a_kind_of_term_is_added(released, tmp_path, mirror_url):  # noqa: F811
    fill_with_old_mirror(mirror_url, 1)
    drift_lsb = labcal.drift("FIXTURE", store=released).change_lsb
    status = [chip.drift_lsb for chip in labcal.status(store=released)]
    log = command("log", "INTERLEAVED", "--terms", "--store", released).stdout
    first_run = labcal.history(labcal.runs(store=released)[1]).correction(-1).apply(CODES)
    words = [released, packed_store("2-long", tmp_path), mirror_url, json.dumps(CODES), *VALUES]
    printed = subprocess.check_output([sys.executable, "-c", WITH_ANOTHER_TERM, *words], cwd=FIXTURES.parent)
    answers = json.loads(printed)
    assert answers["block"] == pytest.approx(first_run, abs=1e-12)
    for found in (answers["file"], answers["mirror"]):
        assert found["corrected"] == {chip: pytest.approx(values, abs=1e-12) for chip, values in VALUES.items()}
        assert found["exported"] == pytest.approx(VALUES["FIXTURE"], abs=1e-12)
        assert (found["drift"], found["status"]) == (pytest.approx(drift_lsb), status)
        assert found["log"] == log
    status, kept_by_the_tracker, drift_lsb = answers["resumed"]
    assert (status, answers["pushed"]) == ("passed", 3)
    assert kept_by_the_tracker > 0
    assert drift_lsb < 1
