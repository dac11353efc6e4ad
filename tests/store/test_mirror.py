"""`push` and `mirror`, against a real PostgreSQL."""

import doctest
import json
import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import yaml
from postgres import PASSWORD, mirror_url, server, sql  # noqa: F401
from store_support import (
    FIXTURES,
    FOREGROUND,
    command,
    edit,
    fill_with_old_mirror,
    fixture_store,
    new_run,
    packed_store,
    random_updates,
)
from support import wait_for

import labcal
from labcal.chips.identity import chip_names
from labcal.config.yamlfile import locate
from labcal.store.blocks import PAGE
from labcal.store.location import Location
from labcal.store.records import Event
from labcal.store.tables import UPDATES
from labcal.store.writer import Store

SEQUENCE = {"steps": [FOREGROUND, {"background": {"pairs": 2048, "every": "1 h", "updates": 3}}]}
DOCS = FIXTURES.parents[1] / "docs"
NOTHING = labcal.Pushed(0, 0, 0, 0, 0)


@pytest.fixture
def url(mirror_url):  # noqa: F811
    return mirror_url


def mirrored_bench(url):
    return yaml.safe_load(locate("bench", "rough").read_text("utf-8")) | {"mirror": url}


def assert_same(path, url):
    mirrored = labcal.runs(store=url)
    for run in labcal.runs(store=path):
        assert run in mirrored
        assert np.array_equal(labcal.history(run).theta, labcal.history(run.id, store=url).theta)
        assert labcal.events(run) == labcal.events(run.id, store=url)


def filled(path, adc, rng, updates, serial="S"):
    with Store(path, write=True) as store:
        run = new_run(store, adc, serial)
        store.commit(run, random_updates(adc, rng, updates), [Event(1, "relay", "direct")])
        store.set_status(run, "passed", 2.0)
    return run


@pytest.mark.parametrize("version", [1, 2])
def test_every_reading_command_gives_the_same_from_either(tmp_path, url, version):
    path = fixture_store(version, tmp_path)
    assert json.loads(command("push", url, "--store", path, "--json").stdout)["updates"] == {1: 8, 2: 11}[version]
    assert labcal.push(url, store=path) == NOTHING
    commands = ["runs --json", "log FIXTURE", "log FIXTURE --events", "results FIXTURE", "drift FIXTURE --json"]
    if version == 2:
        commands += ["log FIXTURE --terms", "log INTERLEAVED --terms", "results --lot W2", "lot W1", "lot W2 --json"]
    for words in commands:
        here, there = (command(*words.split(), "--store", store).stdout for store in (path, url))
        assert here == there
    here, there = (command("status", "--json", "--store", store, status=1).stdout for store in (path, url))
    assert json.loads(here)["chips"] == json.loads(there)["chips"]
    for run in labcal.runs(store=path):
        here, there = (labcal.run_calibration(run.id, store=store) for store in (path, url))
        assert np.array_equal(here.correction.vector, there.correction.vector)
    if version == 2:
        for name, store in (("here", path), ("there", url)):
            labcal.write_captures("latest", tmp_path / name, store=store)
        here, there = (
            {file.name: file.read_bytes() for file in tmp_path.glob(f"{name}/*")} for name in ("here", "there")
        )
        assert here == there != {}


def test_what_follows_a_push_of_format_1_is_added_once(tmp_path, url):
    path = fixture_store(1, tmp_path)
    labcal.push(url, store=path)
    run = labcal.resume("latest", store=path)
    labcal.exclude(labcal.runs(store=path)[1])
    assert labcal.push(url, store=path).updates == 3
    assert_same(path, url)
    assert sql(url, "SELECT DISTINCT run FROM labcal.drift") == [(run.id,)]


def test_the_views_give_drift_and_figures(tmp_path, url):
    path = fixture_store(2, tmp_path)
    labcal.push(url, store=path)
    run = labcal.runs(store=path)[1]
    history, verify = labcal.history(run), labcal.results(run)[1]
    rows = sql(url, f"SELECT time, drift_lsb FROM labcal.drift WHERE run = '{run.id}' ORDER BY update")
    assert [row[0].timestamp() for row in rows] == pytest.approx(history.time, abs=1e-5, rel=0)
    assert [row[1] for row in rows] == history.drift_lsb.tolist()
    rows = sql(
        url, f"SELECT figure, value, frequency_hz FROM labcal.figures WHERE kind = 'verify' AND run = '{run.id}'"
    )
    assert {figure: value for figure, value, _ in rows} == verify.figures
    assert rows[0][2] == verify.conditions["frequency_hz"]


def test_a_mirror_of_version_1_is_read_as_it_is_and_upgraded_by_a_push(tmp_path, url):
    path = fixture_store(2, tmp_path)
    fill_with_old_mirror(url, 1)
    sql(url, f"CREATE USER chart PASSWORD '{PASSWORD}'; GRANT USAGE ON SCHEMA labcal TO chart")
    sql(url, "GRANT SELECT ON ALL TABLES IN SCHEMA labcal TO chart")
    assert_same(path, url)
    assert labcal.status(store=url) == labcal.status(store=path)
    assert sql(url, "SELECT version FROM labcal.labcal_version") == [(1,)]
    assert labcal.push(url, store=path) == NOTHING
    history = labcal.history("INTERLEAVED", store=path)
    query = "SELECT value, uncertainty FROM labcal.stage_errors WHERE quantity = 'c2_s1_gain_error' ORDER BY time"
    values, uncertainties = zip(*sql(url.replace("lab:", "chart:"), query), strict=True)
    assert values == pytest.approx(history.c2_s1_gain_error, rel=1e-5)
    assert uncertainties == pytest.approx(history.c2_s1_gain_error_uncertainty, rel=1e-5)


def test_a_mirror_of_version_2_gains_the_names_of_its_chips(tmp_path, url):
    path = packed_store("3", tmp_path)
    fill_with_old_mirror(url, 2)
    assert_same(path, url)
    assert labcal.push(url, store=path) == NOTHING
    for view in ("drift", "stage_errors", "step_results", "figures"):
        assert sql(url, f"SELECT DISTINCT chip FROM labcal.{view} ORDER BY 1") == [("BAND (1)",), ("FILES (1)",)]


def test_the_view_follows_a_run_that_comes_to_calibrate_more_stages(tmp_path, url, adc, rng):
    path = tmp_path / "s.db"
    run = filled(path, adc, rng, 2)
    labcal.push(url, store=path)
    with Store(path, write=True) as store:
        store.commit(run, random_updates(adc, rng, 1, start=2, stages=3, terms=True))
    labcal.push(url, store=path)
    rows = sql(url, "SELECT quantity, array_agg(value ORDER BY update) FROM labcal.stage_errors GROUP BY quantity")
    expected = labcal.history(run, store=path).stage_errors
    assert len(rows) == len(expected) / 2
    for quantity, values in rows:
        assert values == pytest.approx(expected[quantity], rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("later_updates", [0, 1])
def test_an_exclusion_in_a_restored_backup_reaches_the_mirror(tmp_path, url, adc, rng, later_updates):
    path, backup, stale = (tmp_path / name for name in ("s.db", "backup.db", "stale.db"))
    with Store(path, write=True) as store:
        run = new_run(store, adc)
        store.commit(run, random_updates(adc, rng, 2))
        store.database.query("VACUUM INTO ?", (str(backup),))
        if later_updates:
            store.commit(run, random_updates(adc, rng, later_updates))
        store.set_status(run, "passed", 2.0)
    labcal.push(url, store=path)
    shutil.copy(backup, stale)

    def mirrored_after_a_push_of(store):
        changed = labcal.push(url, store=store).runs
        (found,) = labcal.runs(store=url)
        assert (found.status, found.updates) == ("passed", 2 + later_updates)
        return changed, found.excluded

    labcal.exclude(run, store=backup)
    assert mirrored_after_a_push_of(backup) == (1, True)
    assert mirrored_after_a_push_of(path) == (0, True)  # it has not heard of the decision
    labcal.exclude(run, undo=True, store=stale)
    assert mirrored_after_a_push_of(stale) == (1, False)
    assert mirrored_after_a_push_of(backup) == (0, False)


def test_a_database_that_is_not_utf_8_is_refused_with_the_cause(tmp_path):
    sql(server().url("postgres"), "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    said = command("push", server().url("latin"), "--store", fixture_store(2, tmp_path), status=2).stderr
    assert "has the encoding LATIN1" in said


def test_the_view_has_the_drift_of_format_1_however_the_push_was_cut_up(tmp_path, url, monkeypatch):
    from labcal.store.mirror import BATCH

    monkeypatch.setitem(BATCH, UPDATES, 1)
    path = fixture_store(1, tmp_path)
    edit(path, "UPDATE updates SET phase = 'foreground' WHERE run = 1 AND number = 2")

    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        labcal.push(url, store=path, progress=stop)
    labcal.push(url, store=path)
    charted = [drift for (drift,) in sql(url, "SELECT drift_lsb FROM labcal.drift ORDER BY time")]
    assert charted == pytest.approx(labcal.history("FIXTURE", store=path).drift_lsb, abs=2e-4)
    assert np.count_nonzero(charted) == 5


def test_a_push_that_is_cut_short_shows_no_false_pass_and_carries_on(tmp_path, url, adc, rng, monkeypatch):
    from labcal.store.mirror import BATCH

    monkeypatch.setitem(BATCH, UPDATES, 700)
    path = tmp_path / "s.db"
    filled(path, adc, rng, 2 * PAGE + 1)

    def stop(done, total):
        raise KeyboardInterrupt

    for copied in (700, 1400):
        with pytest.raises(KeyboardInterrupt):
            labcal.push(url, store=path, progress=stop)
        (part,) = labcal.runs(store=url)
        assert (part.status, len(labcal.history(part))) == ("interrupted", copied)
    assert labcal.push(url, store=path).updates == 601
    assert_same(path, url)
    assert sql(url, "SELECT sum(length) FROM labcal.blocks") == [(2 * PAGE,)]


def test_a_push_that_is_killed_inside_a_batch_leaves_nothing_of_it(tmp_path, url, adc, rng, executable):
    import psycopg

    path = tmp_path / "s.db"
    filled(path, adc, rng, 3)
    labcal.push(url, store=path)
    filled(path, adc, rng, 20)
    with psycopg.connect(Location.of(url).url) as blocker:
        blocker.execute("LOCK labcal.checkpoints")  # a batch writes its updates before this
        process = subprocess.Popen([executable, "push", url, "--store", path])
        wait_for(lambda: blocker.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchall())
        process.kill()
        process.wait()
    assert labcal.push(url, store=path).updates == 20
    assert_same(path, url)


def test_benches_push_at_once_to_an_empty_database(tmp_path, url, adc, rng):
    paths = [tmp_path / f"{number}.db" for number in range(4)]
    for path in paths:
        filled(path, adc, rng, 30, path.stem)
    with ThreadPoolExecutor(8) as pool:
        pushed = list(pool.map(lambda path: labcal.push(url, store=path), paths * 2))
    assert sum(each.updates for each in pushed) == sql(url, "SELECT count(*) FROM labcal.updates")[0][0] == 120
    for path in paths:
        assert_same(path, url)


def test_an_old_copy_changes_nothing_and_one_that_went_its_own_way_is_refused(tmp_path, url, adc, rng):
    path, backup = tmp_path / "s.db", tmp_path / "backup.db"
    run = filled(path, adc, rng, 2)
    shutil.copy(path, backup)
    with Store(path, write=True) as store:
        store.commit(run, random_updates(adc, rng, 1))
    labcal.push(url, store=path)
    assert labcal.push(url, store=backup) == NOTHING
    with Store(backup, write=True) as store:
        store.commit(run, random_updates(adc, rng, 3))
    later = filled(backup, adc, rng, 1)
    with pytest.raises(labcal.StoreError, match=f"Run {run} continued differently"):
        labcal.push(url, store=backup)
    assert_same(path, url)
    assert labcal.runs(store=url)[0].id == later


def test_damage_is_not_copied(tmp_path, url, adc, rng):
    path = tmp_path / "s.db"
    filled(path, adc, rng, 2)
    sound = filled(path, adc, rng, 2)
    edit(path, "UPDATE updates SET gain = 2 WHERE run = 1")
    assert "fails its checksum" in command("push", url, "--store", path, status=3).stderr
    assert [run.id for run in labcal.runs(store=url)] == [sound]


def test_a_run_is_mirrored_as_it_goes_and_catches_up_after_an_outage(tmp_path, url):
    path, seen = fixture_store(1, tmp_path), []

    def mirrored():
        try:
            return [(run.status, run.updates) for run in labcal.runs(store=url)]
        except labcal.InputError:  # it has no tables yet
            return []

    def watch(progress):
        if progress.kind != "update":
            return
        seen.append(progress.run)
        if len(seen) == 1:
            wait_for(lambda: mirrored() == [("running", 2), ("interrupted", 4), ("passed", 4)])
            server().stop()
        elif len(seen) == 2:
            server().start()
            seen.extend(mirrored())
            wait_for(lambda: mirrored()[0] == ("running", 3))

    run = labcal.run(SEQUENCE, mirrored_bench(url), store=path, watch=watch)
    assert run.status == "passed"
    assert not [event for event in labcal.events(run) if "watch" in event.message]
    assert_same(path, url)
    assert not any(PASSWORD.encode() in file.read_bytes() for file in tmp_path.iterdir())
    assert PASSWORD not in labcal.runs(store=url)[0].provenance_json


def test_a_run_shows_as_interrupted_once_its_mirror_is_gone(tmp_path, url, adc):
    from labcal.store.mirror import Copier
    from labcal.store.postgres import Postgres

    with Store(tmp_path / "s.db", write=True) as store:
        run = new_run(store, adc)
        with store.keep_alive(run):
            labcal.push(url, store=store.location)
            assert labcal.runs(store=url)[0].status == "running"
            with closing(Postgres(Location.of(url), write=True)) as target:
                target.keep_alive(run)
                Copier(store, target, chip_names, lambda _: None, run).copy_all()
                assert labcal.runs(store=url)[0].status == "running"
            wait_for(lambda: labcal.runs(store=url)[0].status == "interrupted")


def test_a_server_that_never_answers_costs_only_a_warning(tmp_path, monkeypatch):
    pytest.importorskip("psycopg")
    monkeypatch.setattr("labcal.store.mirror.LAST_BATCH_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://lab:{PASSWORD}@127.0.0.1:{silent.getsockname()[1]}/lab"
        run = labcal.run({"steps": [FOREGROUND]}, mirrored_bench(url), store=tmp_path / "s.db")
    assert run.status == "passed"
    assert "is behind" in labcal.events(run)[-1].message


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        (lambda url: url, 2, "no run store"),
        (lambda url: url.replace("word", "word2"), 3, "password authentication failed"),
        (lambda url: url + "?nonsense=1", 2, "not a valid URL"),
        (lambda url: url.replace(f":{PASSWORD}", "") + "x?password=s3cret", 3, "failed"),
        (lambda url: url.replace("postgresql", "mysql"), 2, "mysql:// is neither"),
        (lambda url: url.replace("://", ":/"), 2, "begins with postgresql://"),
    ],
)
def test_a_wrong_url_is_named_without_its_password(url, change, status, message):
    said = command("runs", "--store", change(url), status=status).output
    assert message in said
    assert not any(piece in said for piece in ("s3cret", "ss#word"))


def test_a_mirror_is_only_read(tmp_path, url, monkeypatch):
    monkeypatch.setenv("LAB", url)
    command("push", "${LAB}", "--store", fixture_store(1, tmp_path))
    for words in (["exclude", "latest"], ["run", "two-phase"], ["resume", "latest"], ["push", url]):
        said = command(*words, "--store", url, status=2).stderr
        assert "is a mirror" in said
        assert "s3cret" not in said
    sql(url, "UPDATE labcal.labcal_version SET version = 99")
    assert "newer labcal" in command("runs", "--store", url, status=2).stderr


def test_the_guides_query_and_grants_work(tmp_path, url, adc, rng):
    query, grants = re.findall("```sql\n(.*?)```", (DOCS / "store.md").read_text("utf-8"), re.DOTALL)
    labcal.push(url, store=fixture_store(2, tmp_path))
    sql(url, f"CREATE USER viewer PASSWORD '{PASSWORD}'; {grants}")
    viewer = url.replace("lab:", "viewer:")
    assert sql(viewer, query.replace("90 days", "900 years"))
    assert len(labcal.history("FIXTURE", store=viewer)) == 8
    filled(tmp_path / "s.db", adc, rng, 1)
    with pytest.raises(labcal.StoreError, match="Ask the database's owner"):
        labcal.push(viewer, store=tmp_path / "s.db")
    sql(url, grants.replace("SELECT", "SELECT, INSERT, UPDATE, DELETE"))
    assert labcal.push(viewer, store=tmp_path / "s.db").updates == 1


def test_the_example_of_push_gives_what_it_shows(tmp_path, url, monkeypatch):
    monkeypatch.setenv("LAB", url)
    monkeypatch.setenv("LABCAL_STORE", str(tmp_path / "s.db"))
    text = labcal.push.__doc__.replace("# doctest: +SKIP", "")
    example = doctest.DocTestParser().get_doctest(text, {"labcal": labcal}, "push", None, None)
    assert doctest.DocTestRunner(verbose=False).run(example) == (0, 3)
