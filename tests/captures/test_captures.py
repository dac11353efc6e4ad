import io
import zipfile
from contextlib import suppress
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support import captured, pipeline, sar

import labcal
from labcal import CaptureOptions, InputError
from labcal.captures.reader import CHUNK_ROWS as CHUNK
from labcal.captures.reader import read_stages, read_values
from labcal.sim.cases import ROUGH

ADC = labcal.load_adc("paper-13b")
CODES = captured(ADC)[1][:120]
WORDS = [int("".join(f"{code:03b}" for code in row), 2) for row in CODES]
HEADER = "Stage1,Stage2,Stage3,Stage4,Stage5,Flash"
pytestmark = pytest.mark.filterwarnings("ignore:.*has a damaged cell")  # one of the forms has


def rows(separator=",", form="{}", before="", after=""):
    return [
        before.format(n=n, t=n * 1e-8) + separator.join(form.format(code) for code in row) + after
        for n, row in enumerate(CODES.tolist())
    ]


@pytest.fixture
def read(tmp_path):
    def read(content, adc=ADC, name="capture.csv", **options):
        data = "\n".join([*content, ""]).encode() if isinstance(content, list) else content
        (tmp_path / name).write_bytes(data)
        return labcal.read_capture(tmp_path / name, adc, CaptureOptions(**options))

    return read


TEXTS = {
    "clean": rows(),
    "header": [HEADER, *rows()],
    "header that is hexadecimal": ["D0,D1,D2,D3,D4,D5", *rows()],
    "title and comments": ["Capture 7 of 2026-12-21", "", "# gain 1, offset 2", "Samples,120", HEADER.upper(), *rows()],
    "commented header": ["# s1 s2 s3 s4 s5 s6", *rows(" ")],
    "semicolons and decimal commas": ["sep=;", *rows(";", "{},000000")],
    "tabs": rows("\t", before="\t"),
    "padded": rows("   ", before="  "),
    "spaces and decimal commas": rows(" ", "{},0"),
    "comma and space": rows(", "),
    "quoted": ['"a","b","c","d","e","f"', *rows(form='"{}"')],
    "quoted decimal commas": rows(form='"{},000000"'),
    "savetxt": rows(" ", "{:.18e}"),
    "trailing separators": [HEADER + ",,", *rows(after=",,")],
    "empty rows": [",,,,,", HEADER, *rows()[:50], ",,,,,", "", *rows()[50:], ",,,,,"],
    "pandas": [",0,1,2,3,4,5", *rows(before="{n},")],
    "pandas without an index": ["0,1,2,3,4,5", *rows(form="{}.0")],
    "index without a header": rows(before="{n},"),
    "index and time": ["n,Time (s)," + HEADER, *rows(before="{n},{t:e},")],
    "dates": rows(before="2026-12-21 10:00:00.{n:03d},"),
    "shuffled stages": ["flash,stage1,stage2,stage3,stage4,stage5", *(f"{r[-1]},{r[:-2]}" for r in rows())],
    "decimal words": [str(word) for word in WORDS],
    "float words": ["word", *(f"{word:.18e}" for word in WORDS)],
    "words with a decimal comma": [f"{word},000000" for word in WORDS],
    "hex words": ["adc", *(f"{word:05X}" for word in WORDS)],
    "stages backwards": [",".join(f"top/Stage_{6 - j}[2:0]" for j in range(6)), *(row[::-1] for row in rows())],
    "stages numbered as bits": ["s5,s4,s3,s2,s1,s0", *rows()],
    "a time with too few digits": [f"{n * 1.04:.0f}e-6,{row}" for n, row in enumerate(rows())],
    "0x words": [f"{n},0x{word:x}" for n, word in enumerate(WORDS)],
    "quoted time and words": [f'"{n / 1000}","{word}"' for n, word in enumerate(WORDS)],
    "a damaged time": ["time,word", *(f"{n or 'about 0'},{word}" for n, word in enumerate(WORDS))],
    "binary words": [f"{word:018b}" for word in WORDS],
    "0b words": [bin(word) for word in WORDS],
    "a constant flag": [str(word | 1 << 20) for word in WORDS],
    "lvm": [
        *["LabVIEW Measurement\t", "Writer_Version\t2", "Decimal_Separator\t,", "***End_of_Header***\t", "\t"],
        *["Channels\t6", "Samples" + "\t120" * 6, "X0" + "\t0,0E+0" * 6, "***End_of_Header***\t\t"],
        "X_Value\t" + "\t".join(f"Untitled {n}" for n in range(6)) + "\tComment",
        *rows("\t", "{},000000", before="\t"),
    ],
    "vivado": [
        "Sample in Buffer,Sample in Window,TRIGGER,top/word[17:0]",
        "Radix - UNSIGNED,UNSIGNED,UNSIGNED,HEX",
        *(f"{n},{n},{int(n == 9)},{word:05x}" for n, word in enumerate(WORDS)),
    ],
    "vivado signed": [
        "Sample in Buffer,Sample in Window,TRIGGER,word[17:0]",
        "Radix - UNSIGNED,UNSIGNED,UNSIGNED,SIGNED",
        *(f"{n},{n},0,{word - (word >> 17 << 18)}" for n, word in enumerate(WORDS)),
    ],
    "signaltap": [
        *["Groups:", "", "Data:", "time unit: ns, " + ", ".join(f"top|q[{n}]" for n in range(17, -1, -1)) + ", "],
        "0, " + "X, " * 18,
        *(f"{n + 1}, " + "".join(f"{bit}, " for bit in f"{word:018b}") for n, word in enumerate(WORDS)),
    ],
    "signaltap bus": [
        "Data:",
        "time unit: ns, q, ",
        "-1, XXXXXh, ",
        *(f"{n}, {w:05X}h, " for n, w in enumerate(WORDS)),
    ],
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(read, form):
    assert np.array_equal(read(TEXTS[form]), CODES)


@given(
    st.sampled_from(sorted(TEXTS)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
)
def test_any_encoding_and_line_ending(tmp_path_factory, form, encoding, ending):
    path = tmp_path_factory.mktemp("forms") / "c.txt"
    path.write_bytes(ending.join(["# 25 °C", *TEXTS[form]]).encode(encoding))
    assert np.array_equal(labcal.read_capture(path, ADC), CODES)


def npy(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


def mat(**variables):
    scipy.io.savemat(buffer := io.BytesIO(), variables)
    return buffer.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for title in sheets:
        sheet = book.create_sheet(title)
        for row in [["A title"], [], [None, *HEADER.split(",")], *([None, *row] for row in CODES.tolist())]:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


BINARIES = {
    **{kind: npy(CODES.astype(kind)) for kind in ("u1", "i1", ">i2", "u8", "f2", "f8")},
    "fortran": npy(np.asfortranarray(CODES)),
    "transposed": npy(np.ascontiguousarray(CODES.T)),
    "records": npy(np.rec.fromarrays(CODES.T, names=HEADER)),
    "words": npy(np.array(WORDS, dtype="u4")),
    "mat": mat(codes=CODES.astype(float), fs=1e8, note="text"),
    "mat row": mat(words=np.array(WORDS)),
    "xlsx": workbook("data"),
}


@pytest.mark.parametrize("form", BINARIES)
def test_containers(read, form):
    assert np.array_equal(read(BINARIES[form]), CODES)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (rows(after=",1,0"), {"columns": ["1-6"]}),
        (["f,e,d,c,b,a", *(row[::-1] for row in rows())], {"columns": "a,B,c,d,e,f"}),
        (["ok,word", *(line for word in WORDS for line in ("0,XXXX", f"1,{word}"))], {"valid": "ok"}),
        (["rdy,word", *(f"{high},{word * high}" for word in WORDS for high in (0, 1, 1, 1))], {"strobe": 1}),
        ([str(word << 2 | n % 4) for n, word in enumerate(WORDS)], {"mask": 0xFFFFC}),
        (np.array(WORDS, ">u4").tobytes(), {"raw": "u32be"}),
        (CODES.tobytes(), {"raw": "u8"}),
        (npy(CODES.astype(int) - [3, 3, 3, 3, 3, 4]), {"coding": "signed"}),
        (npy((1 << CODES.astype(int)) - 1), {"coding": "thermometer"}),
        (npy(np.column_stack([np.pad(CODES[:, j], (2 * j, 10 - 2 * j)) for j in range(6)])), {"skew": 2}),
        (["0,1,2,3,4,5", *rows()], {"skip": 1}),
        ([*TEXTS["decimal words"][:9], "", *TEXTS["decimal words"][9:]], {"skip_empty": True}),
        (workbook("one", "two"), {"sheet": "two"}),
        (mat(direct=CODES, scaled=CODES[::-1]), {"sheet": "direct"}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_options(read, content, options):
    assert np.array_equal(read(content, **options), CODES)


def test_fields_and_masks_in_the_description(read):
    stages = [{"bits": 2.5, "field": [2, 0]}, {"bits": 3, "field": [7, 5]}]
    assert read([str(0b110_11_001)], pipeline(stages=stages)).tolist() == [[1, 6]]
    assert read(["1.3e+01", "5.0e+00"], sar([3, 2, 1], mask=7)).tolist() == [[1, 0, 1]] * 2


def test_vivado_hex_that_looks_decimal(tmp_path):
    lines = ["Sample in Buffer,Sample in Window,TRIGGER,rdy,q[17:0]", "Radix - UNSIGNED,UNSIGNED,UNSIGNED,HEX,HEX"]
    (tmp_path / "c.csv").write_text(
        "\n".join(lines + [f"{n},{n},0,{n // 4 % 2},{31200 + n * 7 % 10}" for n in range(16)])
    )
    assert read_values(tmp_path / "c.csv", CaptureOptions(strobe="rdy")).values.tolist() == [0x31208, 0x31204]
    signed = read_values(tmp_path / "c.csv", CaptureOptions(columns=["q"], coding="signed"))
    assert signed.values[0] == 0x31200 - 2**18
    assert "Vivado ILA" in signed.summary


def test_a_long_array_is_read_in_chunks_and_checked_throughout(tmp_path):
    _, *records = captured(ADC, replace(ROUGH, aligned=True))
    codes, scaled = (np.tile(record, (3 * CHUNK // len(record), 1)) for record in records)
    np.save(tmp_path / "s.npy", scaled)
    np.save(tmp_path / "c.npy", np.asfortranarray(codes))
    record = read_stages(tmp_path / "c.npy", ADC, CaptureOptions()).codes
    assert np.array_equal(record[CHUNK + 7 : CHUNK + 99], codes[CHUNK + 7 : CHUNK + 99])
    codes[300_000, 2] = 7
    np.save(tmp_path / "c.npy", codes)
    with pytest.raises(InputError, match="row 300001, column 3"):
        labcal.fit(ADC, tmp_path / "c.npy", tmp_path / "s.npy", 0.5, pairing="aligned")


def with_line(number, text, lines=None):
    lines = lines or [HEADER, "", *rows()]
    return [*lines[: number - 1], text, *lines[number:]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(40, "1,2,3"), "line 40, column 4 .*cut short"),
        (with_line(3, "1,2,3"), "line 3, column 4 .*cut short"),
        (with_line(122, "1,2,3,4,5,"), "line 122, column 6 .*cut short"),
        (with_line(1, ",2,3,4,5,1", rows()), "line 1, column 1: the cell is blank"),
        (with_line(1, "x,2,3,4,5,1", rows()), "line 1, column 1: 'x' is not"),
        (with_line(40, "1,2,,4,5,1"), "line 40, column 3 .*blank.*would shift every later sample"),
        (with_line(40, "#N/A,2,3,4,5,1"), "line 40, column 1 .*not a decimal"),
        (with_line(40, "1,2,3,4,5,1,2"), "line 40, column 7: the row has 7 cells"),
        (with_line(40, "1,7,3,4,5,1"), r"line 40, column 2 \(Stage2\): 7 is no code of stage 2"),
        (with_line(40, "1,2,3.5,4,5,1"), "line 40, column 3 .*not a whole code"),
        (with_line(40, "1,2,nan,4,5,1"), "line 40, column 3"),
        (with_line(40, "", TEXTS["decimal words"]), "line 40, column 1: an empty line.*--skip-empty"),
        (with_line(2, "n/a", TEXTS["float words"]), "line 2, column 1 .*'n/a' is not"),
        (with_line(1, "12x4", TEXTS["decimal words"]), "line 1, column 1: '12x4' is not"),
        (with_line(9, "0101101011", TEXTS["binary words"]), "line 9, column 1: '0101101011' is cut short"),
        (with_line(9, "2B", TEXTS["hex words"]), "line 9, column 1 .*cut short"),
        (["1,2,3,4,5,6", *rows()], "header or a sample"),
        (["0", *TEXTS["decimal words"]], "header or a sample"),
        ([f"{word:.5g}" for word in WORDS], "too few digits"),
        ([row for n, row in enumerate(rows(before="{t:e},")) if not 70 < n < 75], "line 72, column 1: the time jumps"),
        (with_line(40, HEADER), "line 40, column 1"),
        (with_line(9, "12a4", TEXTS["decimal words"]), "line 9, column 1: '12a4' is not a decimal.*--radix"),
        ([row for n, row in enumerate(rows(before="{n},")) if n != 70], "line 71, column 1: the index jumps"),
        (["0,1,2,3,4,5", *rows()], "line 1: .*header or a sample.*--skip 1"),
        (["7,1,1,1,1,1", *["3,3,3,3,3,3"] * 9], "reverse order.*--columns 6,5,4,3,2,1"),
        ([row[2:] for row in rows()], "5 columns.*needs 6.*--columns"),
        ([str(word | (n % 2) << 18) for n, word in enumerate(WORDS)], "line 2, column 1.*--mask 0x3ffff"),
        ([str(int(4096 + 4096 * y)) for y in ADC.output(CODES)], "raw stage decisions"),
        ([str(int(32768 + 32768 * y)) for y in ADC.output(CODES)], "raw stage decisions"),
        ([str(y) for y in ADC.output(CODES)], "raw stage decisions"),
        (b"", "holds no samples"),
        ([HEADER], "no rows of numbers"),
        (b"1,2\n" * 200 + b"1," * 100_000, "line 201: longer than the limit"),
        (CODES.tobytes(), "--raw"),
        (npy(np.array([{"a": 1}], dtype=object), allow_pickle=True), "not plain numbers"),
        (npy(CODES)[:-5], "cut short"),
        (npy(CODES).replace(b"(120, 6), }           ", b"(12000000000000, 6), }"), "past the limit"),
        (npy(np.zeros((2, 2, 2))), "has shape"),
        (workbook("one", "two"), "several sheets: one, two.*--sheet"),
        (mat(a=CODES, b=CODES), "several variables.*--variable"),
        (mat(c=CODES)[:176] + b"\xe3" + mat(c=CODES)[177:], "damaged .mat"),  # no such type: SciPy crashes on it
        (b"MATLAB 7.3 MAT-file" + bytes(200), "damaged HDF5"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_nothing_is_guessed_or_dropped_in_silence(read, content, message):
    with pytest.raises(InputError, match=f"capture.csv.*{message}"):
        read(content)


def test_thousands_in_plain_values_need_an_option(tmp_path):
    (tmp_path / "c.csv").write_text("\n".join(f'"{value:,}"' for value in range(900, 1100, 7)))
    with pytest.raises(InputError, match="--decimal"):
        read_values(tmp_path / "c.csv", CaptureOptions())
    assert read_values(tmp_path / "c.csv", CaptureOptions(decimal="point")).values[-1] == 1096


@pytest.mark.parametrize("offset", [0, 2048])
def test_a_leading_zero_is_a_sample_only_if_it_fits_the_sine(tmp_path, offset):
    codes = np.rint(2000 * np.sin(0.6767 * np.arange(2000)) + offset)
    np.savetxt(tmp_path / "plain.csv", codes, "%d")
    assert labcal.measure(tmp_path / "plain.csv").samples == 2000
    np.savetxt(tmp_path / "headed.csv", codes[3:], "%d", header="0", comments="")
    with pytest.raises(InputError, match="--skip 1"):
        labcal.measure(tmp_path / "headed.csv")


def test_twos_complement_codes_are_not_measured_as_unsigned(tmp_path):
    np.save(tmp_path / "c.npy", np.rint(2000 * np.sin(0.6767 * np.arange(2000))).astype(int) & 0xFFF)
    with pytest.raises(InputError, match="--coding signed --bits 12"):
        labcal.measure(tmp_path / "c.npy")
    assert labcal.measure(tmp_path / "c.npy", options=CaptureOptions(coding="signed", bits=12)).enob > 11.9


def test_oversized_files_are_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as sparse:
        sparse.truncate(2**29)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", "x")
        archive.filelist[0].file_size = 2**31 - 1
    for name in ("big.csv", "bomb.xlsx"):
        with pytest.raises(InputError, match="limit"):
            labcal.read_capture(tmp_path / name, ADC)


# A .mat file is read in a child process, which is slow to start; test_capture_containers.py damages those.
SAMPLES = [
    *("\n".join(lines).encode() for lines in TEXTS.values()),
    *(data for form, data in BINARIES.items() if not form.startswith("mat")),
]


@settings(max_examples=400)
@given(st.integers(0, len(SAMPLES) - 1), st.integers(0, 700), st.integers(0, 40), st.binary(max_size=4), st.booleans())
def test_a_damaged_file_gives_codes_or_a_clear_error(tmp_path_factory, sample, place, cut, inserted, truncated):
    data = SAMPLES[sample]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(data[:place] + inserted + (b"" if truncated else data[place + cut :]))
    with suppress(InputError):
        assert (labcal.read_capture(path, ADC) < ADC.levels).all()
