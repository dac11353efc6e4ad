"""The capture boards' drivers, against real processes, ptys and sockets that know nothing of labcal."""

import io
import os
import select
import sys
import threading
import time
from contextlib import closing, contextmanager, suppress

import numpy as np
import pytest
from benches import needs_pty, socket_instrument
from labcal_drivers import _board, stream
from lan_servers import lan_instrument

import labcal
from labcal.api.benches import prepare
from labcal.bench.file import load_bench

ROWS = np.random.default_rng(0).integers(0, 7, (1100, 6))
WORDS = (ROWS @ (1 << 3 * np.arange(5, -1, -1))).astype("<u4")
TEXT = "".join(",".join(map(str, row)) + "\r\n" for row in ROWS.tolist()).encode()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_board, "QUIET_S", 0.25)
    (tmp_path / "rows.csv").write_bytes(TEXT)
    WORDS.tofile(tmp_path / "words.bin")


@contextmanager
def board(driver, options=None, **keys):
    dut = {"driver": driver, "options": options or {}, "adc": "paper-13b", "serial": "A", "max_input": 1, **keys}
    with closing(prepare(load_bench({"dut": dut})).bench) as bench:
        bench.connect()
        yield bench


def record(driver, options=None, samples=1024, **keys):
    with board(driver, options, **keys) as bench:
        return bench.record(samples)


@pytest.mark.parametrize(
    ("driver", "keys", "cause"),
    [
        ("command", {}, "needs `run` under `options`"),
        ("command", {"options": {"rnu": "x"}}, "`rnu` under `options`: unknown key; did you mean .run"),
        ("command", {"options": {"run": "x {sample}"}}, "did you mean {samples}"),
        ("command", {"options": {"run": "x 'y"}}, "No closing quotation"),
        ("command", {"options": {"run": "x", "load": "y"}}, "must contain {file}"),
        ("command", {"options": {"run": "x", "load": "y {file}.txt"}}, "not by .txt"),
        ("command", {"options": {"run": "x"}, "hold": {"alpha": 0.5}}, "option `pairs`"),
        ("command", {"options": {"run": "x"}, "capture": {"row": "u8"}}, "unknown key 'row'; did you mean .raw"),
        ("command", {"options": {"run": "x"}, "capture": {"raw": "u7"}}, "Unknown raw word"),
        ("command", {"options": {"run": "x"}, "capture": {"lsb_first": "maybe"}}, "`lsb_first` should be"),
        ("function", {"options": {"function": "read"}}, "does not name a function"),
        ("function", {"options": {"function": "gone.py:read"}}, "there is no file .*gone.py"),
        ("stream", {"options": {"request": "a;b"}}, "without a semicolon"),
        ("stream", {"options": {"request": "c"}}, "`resource` is required"),
        ("manual", {"depth": 100}, "depth: should be greater than or equal to 1024"),
    ],
)
def test_a_wrong_bench_file_is_refused_before_anything_runs(driver, keys, cause):
    with pytest.raises(labcal.InputError, match=cause):
        record(driver, **keys)


# command

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX tools")


@posix
@pytest.mark.parametrize(
    ("options", "capture"),
    [
        ({"run": "head -n {samples} rows.csv"}, {}),
        ({"run": "cp rows.csv {file}.csv"}, {}),
        ({"run": "cat words.bin"}, {"raw": "u32le"}),
        ({"run": ["cp", "rows.csv", "always the same.csv"], "file": "always the same.csv"}, {}),
        ({"run": "sh -c '(head -c 5001 rows.csv; sleep 0.4; tail -c +5002 rows.csv) > $0 &' {file}"}, {}),
        ({"run": "sh -c 'cp rows.csv $0.csv; echo rate=100 > $0.cfg' {file}"}, {}),
        ({"run": "head -c 14000 rows.csv"}, {}),
        ({"run": "sh -c 'cat words.bin; echo done'"}, {"raw": "u32le"}),
    ],
    ids=[
        "standard output",
        "a suffix",
        "raw words",
        "a fixed name",
        "a launcher whose writer pauses",
        "a second file beside the record",
        "a surplus row that is cut",
        "text after raw words",
    ],
)
def test_a_program_gives_its_record(options, capture):
    assert (record("command", options, capture=capture) == ROWS[:1024]).all()


@posix
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"run": "no-such-program"}, "neither in .* nor on the PATH"),
        ({"run": "rows.csv"}, "is not executable"),
        ({"run": "sh -c 'cat rows.csv; echo FIFO overflow >&2; exit 4'"}, 'exit status 4. Its output was: "FIFO overf'),
        ({"run": "sh -c 'echo no trigger' {file}"}, 'wrote no record. Its output was: "no trigger"'),
        ({"run": "true", "file": "rows.csv"}, "did not write rows.csv again"),
        ({"run": "sh -c 'head -n 900 rows.csv; echo lost some >&2'"}, 'only 900 of the 1,024.*`depth`.*"lost some"'),
        ({"run": "echo Device not found"}, "its record"),
        ({"run": "head -c 9000 rows.csv"}, "line 693.*cut"),
        ({"run": "cat words.bin"}, "such as `raw: u16le`. In the bench file, such keys go under the DUT's `capture`"),
        ({"run": ["sh", "-c", r"printf '\033[31mno clock\033[0m'; exit 1"]}, 'Its output was: "no clock"'),
    ],
)
def test_a_program_that_fails_is_quoted(options, cause):
    with pytest.raises(labcal.InstrumentError, match=cause):
        record("command", options)


@posix
def test_a_file_of_an_earlier_record_is_not_taken_again(tmp_path):
    with board("command", {"run": "mv rows.csv {file}"}) as bench:
        bench.record(1024)
        bench.dut._options.run[:] = ["true", "{file}"]
        with pytest.raises(labcal.InstrumentError, match="wrote no record"):
            bench.record(1024)


@posix
def test_a_program_that_hangs_is_stopped_with_what_it_started(tmp_path):
    os.mkfifo("alive")
    alive = os.open("alive", os.O_RDONLY | os.O_NONBLOCK)
    with pytest.raises(labcal.InstrumentError, match=r'within the `timeout` of 0.5 s.*"armed"'):
        record("command", {"run": "sh -c 'sleep 60 > alive & echo armed >&2; wait'"}, timeout=0.5)
    assert select.select([alive], [], [], 10)[0]  # the pipe's last writer has gone
    os.close(alive)


@posix
def test_no_shell_sees_the_command(tmp_path):
    with pytest.raises(labcal.InstrumentError, match="No shell is used"):
        record("command", {"run": "cat rows.csv > out $(touch one) ; touch two"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rows.csv", "words.bin"]


# function


def function(body, **keys):
    with open("mine.py", "w") as module:
        module.write(f"import sys, time, numpy as np\nrows = np.loadtxt('rows.csv', int, delimiter=',')\n{body}\n")
    return board("function", {"function": "mine.py:read"}, **keys)


@pytest.mark.parametrize(
    ("result", "capture"),
    [
        ("rows", {}),
        ("rows.tolist()", {}),
        ("np.fromfile('words.bin', '<u4')", {}),
        ("'rows.csv'", {}),
        ("open('rows.csv').read()", {}),
        ("open('rows.csv', 'rb').read()", {}),
        ("bytearray(open('rows.csv', 'rb').read())", {}),
        ("bytearray(open('words.bin', 'rb').read())", {"raw": "u32le"}),
        ("np.fromfile('words.bin', 'u1')", {"raw": "u32le"}),
        ("np.vstack([rows, np.full((50, 6), 255)])", {}),  # the rest of the buffer was never filled
    ],
)
def test_a_function_may_return_whatever_a_capture_file_may_hold(result, capture):
    with function(f"def read(samples): return {result}", capture=capture) as bench:
        assert (bench.record(1024) == ROWS[:1024]).all()


def replaying(*records, **keys):
    """A board that returns these expressions in turn."""
    return function(f"records = iter([{', '.join(records)}])\ndef read(n): return next(records)", **keys)


def test_hexadecimal_words_stay_hexadecimal_in_a_record_without_letters():
    with replaying(repr("".join(f"{word:05X}\n" for word in WORDS)), repr("33515\n" * 64)) as bench:
        bench.record(1024)
        assert bench.record(64).tolist() == [[6, 3, 2, 4, 2, 5]] * 64


def test_a_first_sample_that_looks_like_a_header_is_a_sample_if_earlier_records_had_none():
    counting = repr(b"0,1,2,3,4,5\n" + TEXT)
    with replaying(counting, repr(TEXT), counting) as bench:
        with pytest.raises(labcal.InstrumentError, match="could be a header or a sample"):
            bench.record(1024)
        bench.record(1024)
        assert bench.record(1024).tolist() == [[0, 1, 2, 3, 4, 5], *ROWS[:1023].tolist()]


@pytest.mark.parametrize(("lanes", "first"), [("2x24le", 0), ("2x24be", 1)])
def test_two_samples_in_a_word_need_no_tone_if_the_bench_file_states_them(lanes, first):
    words = repr((WORDS[first::2] | WORDS[1 - first :: 2].astype("u8") << 24).tolist())
    with replaying(words) as bench, pytest.raises(labcal.InstrumentError, match="as in `lanes: 2x24le`"):
        bench.record(1024)
    with replaying(words, capture={"lanes": lanes}) as bench:
        assert (bench.record(1023) == ROWS[:1023]).all()
    too_narrow = replaying(words, capture={"lanes": "2x18le"})
    with too_narrow as bench, pytest.raises(labcal.InstrumentError, match="more than 36 bits"):
        bench.record(1023)


def test_a_function_may_use_its_buffer_again():
    with function("rows = rows.astype('u1')\ndef read(n):\n rows[:] = rows[::-1]\n return rows") as bench:
        first, second = bench.record(1100), bench.record(1100)
    assert (first == second[::-1]).all()


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("def read(samples): raise OSError('no FPGA')", r"mine.py:read raised OSError: no FPGA \(mine.py, line 3\)"),
        ("def read(samples): sys.exit(2)", "raised SystemExit: 2"),
        ("def read(samples): pass", "its record must be an array.*but is None"),
        ("def reed(samples): pass", "mine.py has no function 'read'"),
    ],
)
def test_a_function_that_fails_is_an_instrument_fault(body, cause):
    with pytest.raises(labcal.InstrumentError, match=cause), function(body) as bench:
        bench.record(1024)


def test_the_late_result_of_a_function_is_never_a_record():
    body = "import threading\ngo = threading.Event()\ndef read(n):\n late = not go.is_set()\n go.wait(60)\n"
    with function(body + " return rows[::-1] if late else rows", timeout=0.5) as bench:
        for cause in ("did not return within the `timeout`", "has still not returned"):
            with pytest.raises(labcal.InstrumentError, match=cause):
                bench.record(1024)
        sys.modules["labcal_user_mine"].go.set()
        bench.dut._latest.result(60)
        assert (bench.record(1024) == ROWS[:1024]).all()


# stream


@contextmanager
def serial_board(converse):
    """Gives a serial resource on a pty, where `converse(lines, send)` plays the board."""
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)

    def serve():
        with suppress(OSError), open(ours, "rb", buffering=0) as lines, open(os.dup(ours), "wb") as out:
            converse(lines, lambda data: (out.write(data), out.flush()))

    threading.Thread(target=serve, daemon=True).start()
    try:
        yield f"ASRL{os.ttyname(theirs)}::INSTR"
    finally:
        os.close(theirs)


def answering(reply):
    return lambda lines, send: [send(reply(line) if callable(reply) else reply) for line in lines]


LINKS = [socket_instrument, pytest.param(serial_board, marks=needs_pty)]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("reply", "options", "keys"),
    [
        (b"c\r\nCapturing...\r\n" + TEXT + b"done\r\n", {"end": "done"}, {}),
        (TEXT + b"> ", {"end": ">"}, {}),
        (b"c\n" + TEXT, {}, {"depth": 1100}),
        (TEXT, {}, {}),
        (lambda line: WORDS[: int(line[2:])].tobytes(), {"request": "r {samples}"}, {"capture": {"raw": "u32le"}}),
        (ROWS.astype("u1").tobytes() + b"OK\n", {"end": "OK"}, {"capture": {"raw": "u8"}}),
        (b"c\r\n" + WORDS.tobytes(), {}, {"capture": {"raw": "u32le"}, "depth": 1100}),
        (b"a,b,c,d,e,f\n" + TEXT[: 13 * 1024], {}, {"depth": 1024}),
    ],
    ids=["echo and end", "prompt", "depth", "surplus rows", "raw words", "raw stages and end", "raw echo", "header"],
)
def test_a_stream_gives_each_record_from_its_start(link, reply, options, keys):
    with (
        link(answering(reply)) as resource,
        board("stream", {"request": "c"} | options, resource=resource, timeout=0.5, **keys) as bench,
    ):
        for samples in (300, 1024):
            assert (bench.record(samples) == ROWS[:samples]).all()


@pytest.mark.parametrize("protocol", ["vxi11", "hislip"])
def test_a_stream_may_use_a_link_that_carries_messages(protocol):
    with (
        lan_instrument(protocol, lambda request: TEXT + b"done\n") as server,
        board("stream", {"request": "c", "end": "done"}, resource=server.resource) as bench,
    ):
        for samples in (1024, 300):
            assert (bench.record(samples) == ROWS[:samples]).all()


@pytest.mark.parametrize(
    ("reply", "options", "cause"),
    [
        (b"", {}, "no reply to 'c' within 0.1 s"),
        (b"ERR unknown command\n", {}, r'0 of 1,024 samples came\), and ended with "ERR unknown command"'),
        (TEXT[:5000], {}, "384 of 1,024 samples came; if that is the board's record length"),
        (TEXT + b"END\n", {"end": "done"}, r"the line 'done' did not come.*END\""),
        (TEXT[:1300] + b"overflow!\ndone\n", {"end": "done"}, 'Its output was: "overflow!"'),
        (WORDS[:100].tobytes(), {}, "it is not text; for binary words, give `raw`"),
    ],
    ids=["silent", "refusal", "cut", "another end", "short", "binary"],
)
def test_a_stream_that_fails_is_quoted(reply, options, cause):
    with socket_instrument(answering(reply)) as resource, pytest.raises(labcal.InstrumentError, match=cause):
        record("stream", {"request": "c"} | options, resource=resource, timeout=0.1)


@pytest.mark.parametrize(("line", "cause"), [(TEXT, "does not stop sending"), (b".\b", "stopped early")], ids=len)
def test_a_stream_without_an_end_has_a_deadline(monkeypatch, line, cause):
    monkeypatch.setattr(stream, "_SURPLUS_TIMEOUTS", 4)

    def for_ever(lines, send):
        next(lines)
        while True:
            send(line)
            time.sleep(0.04)

    with socket_instrument(for_ever) as resource, pytest.raises(labcal.InstrumentError, match=cause):
        record("stream", {"request": "c", "end": "done"}, resource=resource, timeout=0.1)


@needs_pty
def test_a_late_record_on_a_serial_port_never_answers_a_later_request():
    def first_is_late(lines, send):
        for number, _ in enumerate(lines):
            time.sleep(0.45 if number == 0 else 0.1)
            send(f"{number},0,0,0,0,0\n".encode() * 200 + b"done\n")

    with (
        serial_board(first_is_late) as resource,
        board("stream", {"request": "c", "end": "done"}, resource=resource, timeout=0.3) as bench,
    ):
        bench.record(200)
        assert bench.record(200)[0, 0] == 2


# manual


class Keyboard(io.StringIO):
    """Each answer is a function, which does something and returns what is typed."""

    def __init__(self, *answers):
        self.answers = iter(answers)

    def readline(self):
        return f"{next(self.answers)()}\n"


def save(name, data=TEXT):
    def act():
        with open(name, "wb") as file:
            file.write(data)
        return f"'{name}'"

    return act


def test_the_operator_is_asked_again_for_a_file_that_will_not_do(monkeypatch, capsys):
    os.utime("rows.csv", (0, time.time() - 5))
    wrong = [lambda: "typo.csv", lambda: "rows.csv", save("short.csv", TEXT[:1300])]
    again = [lambda: "", save("my capture.csv", TEXT[13:])]
    monkeypatch.setattr(sys, "stdin", Keyboard(*wrong, save("my capture.csv"), *again))
    with board("manual") as bench:
        assert (bench.record(1024) == ROWS[:1024]).all()
        assert (bench.record(1024) == ROWS[1:1025]).all()
    asked = capsys.readouterr().err
    for cause in ("no file 'typo.csv'", "rows.csv was saved before", "only 100 of", "capture.csv was saved before"):
        assert cause in asked


def test_a_file_that_is_still_being_saved_is_waited_for(monkeypatch):
    def save_slowly():
        threading.Timer(0.05, save("slow.csv")).start()
        return save("slow.csv", TEXT[:5000])()

    monkeypatch.setattr(sys, "stdin", Keyboard(save_slowly))
    assert (record("manual") == ROWS[:1024]).all()


@posix
def test_an_operator_who_has_left_is_not_waited_for_for_ever(monkeypatch):
    silent, pen = os.pipe()
    with open(silent) as stdin, open(pen, "w"):
        monkeypatch.setattr(sys, "stdin", stdin)
        with pytest.raises(labcal.InstrumentError, match="no answer within the `timeout`"):
            record("manual", timeout=0.05)
