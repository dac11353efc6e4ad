import apprise
import pytest
import yaml
from psycopg.conninfo import conninfo_to_dict

from labcal.errors import InputError
from labcal.secrecy import expand, scrub
from labcal.store.location import Location


@pytest.mark.parametrize(
    "lines",
    [
        "notify: [slack://hunter2/b/c, 'https://hooks.example/services/hunter2']",
        "notify:\n  - mailto://me:my hunter2@example.org\n  - tgram://hunter2/${CHAT}",
        'notify: "json://127.0.0.1/?+Authorization=hunter2"',
        "notify: >-\n  json://127.0.0.1/hunter2",
        "notify:\r\n  # - slack://hunter2\r\n  - ${URL}",
        "# notify: [slack://hunter2]",
        "mirror: postgresql://lab:p@ss/hunter2@db:5432/lab",
        "mirror: 'postgresql://db/lab?user=lab&password=hunter2'",
        "mirror: postgresql://lab:my hunter2@db/lab",
        "mirror: 'postgresql://lab:it''s a \"hunter2 #1@db/lab'",
        "mirror: postgresql://db/lab?password=a,hunter2",
        "mirror: postgresql://lab:x@db/lab?password=a b]@hunter2&sslmode=require",
        "mirror: |\n  postgresql://lab:my hunter2@db/lab",
        "# mirror: postgresql://lab:my hunter2@db/lab",
        "x: postgresql://db/lab?password=a,hunter2",
        "x: [postgresql://:hunter2@db,postgresql://lab:hunter2@db]",
    ],
)
def test_a_bench_file_loses_its_secrets_and_nothing_else(lines):
    text = f"visa: embedded\n{lines}\ndut: {{resource: 'socket://127.0.0.1:5025', serial: a@b}}\n"
    scrubbed = scrub(text)
    assert "hunter2" not in scrubbed
    assert yaml.safe_load(scrubbed)["dut"] == yaml.safe_load(text)["dut"]
    assert yaml.safe_load(scrubbed).keys() == yaml.safe_load(text).keys()
    assert scrubbed.count("\n") == text.count("\n")
    assert scrub(scrubbed) == scrubbed


@pytest.mark.parametrize("login", ["lab:a b,c@db/lab", "db/lab?password=a b,c&user=lab"])
def test_a_mirror_password_may_be_written_with_a_space(login):
    settings = conninfo_to_dict(Location.of(f"postgresql://{login}").url)
    assert (settings["user"], settings["password"]) == ("lab", "a b,c")


def test_names_of_variables_are_no_secret():
    text = "notify:\n  - slack://${A}/${B}\n  - ${URL}\nmirror: postgresql://lab:${PASSWORD}@db/lab?sslkey=${KEY}\n"
    assert scrub(text) == text


def test_variables_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("TOKEN", "a\\1$b")
    monkeypatch.delenv("ABSENT", raising=False)
    assert expand("x://${TOKEN}/$5", "notify") == "x://a\\1$b/$5"
    with pytest.raises(InputError, match="`notify` needs the environment variable ABSENT"):
        expand("x://${ABSENT}", "notify")


@pytest.mark.parametrize(
    ("value", "password"),
    [
        *((plain, plain) for plain in ("pa:ss", "p@ss", "p#s?s/", "a b&c=d+e", "100%", "%zz%40", "%ab", "pä")),
        ("p%40ss%3a!", "p@ss:!"),
    ],
)
def test_a_password_from_the_environment_reaches_the_mail_and_database_libraries_whole(monkeypatch, value, password):
    monkeypatch.setenv("PASSWORD", value)
    monkeypatch.setenv("LOGIN", f"lab:{value}")
    for login in ("lab:${PASSWORD}@127.0.0.1/lab", "${LOGIN}@127.0.0.1/lab", "lab@127.0.0.1/lab?password=${PASSWORD}"):
        settings = conninfo_to_dict(Location.of(f"postgresql://{login}").url)
        assert (settings["user"], settings["password"], settings["host"]) == ("lab", password, "127.0.0.1")
    mail = apprise.Apprise.instantiate(expand("mailto://lab:${PASSWORD}@127.0.0.1?from=a@example.org", "notify"))
    assert (mail.user, mail.password) == ("lab", password)


@pytest.mark.parametrize(
    ("url", "value"),
    [
        ("${VALUE}", "mailto://lab:p%40ss@example.org?to=a@example.org"),
        ("slack://${VALUE}", "T1/B2/C3/#lab"),
        ("tgram://${VALUE}/1?to=a@b", "123:abc"),
        ("postgresql://lab:x@${VALUE}/lab", "127.0.0.1:5432"),
        ("postgresql://db/lab?user=lab&${VALUE}", "sslmode=require&port=1"),
    ],
)
def test_a_variable_that_holds_several_parts_of_a_url_is_used_as_it_is(monkeypatch, url, value):
    monkeypatch.setenv("VALUE", value)
    assert expand(url, "notify") == url.replace("${VALUE}", value)
