"""Speed and memory, side by side with the peers.

python benchmarks/speed.py [sgd] [kernels] [band] [long_records] [files] [commands]
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from common import LABCAL, command, fastest, table  # isort: skip

import numpy as np
import padasip
from adctoolbox import analyze_spectrum, calibrate_weight_sine
from band import TONES
from paper import ADC, UNCLIPPED, chip_and_records, differences
from peers import thermometer_bits

import labcal
from labcal.adc.correction import Correction, selection_matrix
from labcal.analysis.spectrum import analyse
from labcal.api.running import prepare
from labcal.arrays import Codes
from labcal.bench.file import load_bench
from labcal.hec import paper as published
from labcal.hec.coverage import good_frequency
from labcal.hec.records import Pairs
from labcal.sim.analog import REAL_CHIP, Reference
from labcal.sim.cases import CIRCUIT, REAL, ROUGH, Conditions

Row = tuple[str, str, str, str]


def against(name: str, ours: float, peer_name: str, peer: float) -> Row:
    return name, f"{ours * 1e3:,.1f} ms", f"{peer_name}: {peer * 1e3:,.1f} ms", f"{peer / ours:.2f}× as fast"


def sgd(folder: Path) -> Iterator[Row]:
    _, direct, scaled = chip_and_records(0, replace(UNCLIPPED, samples=200_000))
    dy, dh = differences(direct, scaled, selection_matrix(ADC, 3, "z"))
    peer, start = padasip.filters.FilterLMS(19, mu=0.2, w="zeros"), Correction.zero(ADC, 3)
    peer.run(-dy, dh)
    pairs = [Pairs.aligned(ADC, direct, scaled)]
    gap = np.abs(published.sgd(pairs, start, 0.5, 0.2).theta - peer.w).max()
    theirs = len(dy) / fastest(lambda: peer.run(-dy, dh), 3)
    ours = len(dy) / fastest(lambda: published.sgd(pairs, start, 0.5, 0.2), 20)
    yield (
        "SGD kernel",
        f"{ours / 1e6:.0f} M pairs/s",
        f"padasip: {theirs / 1e6:.2f} M/s",
        f"{ours / theirs:.0f}×; θ differs by {gap:.0e}",
    )
    for millions in (2, 20):
        for name, codes in (("d.npy", direct), ("s.npy", scaled)):
            np.save(folder / name, np.tile(codes, (5 * millions, 1)))
        for method in ("sgd", "robust"):
            files = ["--adc", "paper-13b", "--direct", "d.npy", "--scaled", "s.npy", "--alpha", 0.5, "-o", "c.json"]
            words = [LABCAL, "fit", *files, "--pairing", "aligned", "--method", method]
            seconds, megabytes = min(command(*words, cwd=folder) for _ in range(3))
            ratio = (
                f"{millions * 1e6 / seconds / theirs:.0f}× padasip's rate" if (millions, method) == (20, "sgd") else ""
            )
            yield f"`fit --method {method}`, {millions} M pairs", f"{seconds:.1f} s, {megabytes:.0f} MB", "", ratio


def _fit_and_apply(name: str, bench: Conditions) -> Iterator[Row]:
    _, direct, scaled = chip_and_records(0, bench)
    bits = thermometer_bits(ADC, direct, 5)
    peer = fastest(lambda: calibrate_weight_sine(bits, ROUGH.frequency, harmonic_order=3), 5)
    ours = fastest(lambda: labcal.fit(ADC, direct, scaled, 0.5), 20)
    yield against(f"`fit`, 2 × 65,536, {name}", ours, "adctoolbox sine fit", peer)
    yield _apply(name, labcal.fit(ADC, direct, scaled, 0.5), direct)


def _apply(name: str, calibration: labcal.Calibration, direct: Codes) -> Row:
    codes = np.tile(direct, (64, 1))
    tables = np.split(calibration.correction.table, ADC.starts[1:-1])
    peer = fastest(lambda: sum(table[codes[:, j]] for j, table in enumerate(tables)))
    return against(f"`apply`, 4 M, {name}", fastest(lambda: labcal.apply(calibration, codes)), "NumPy look-ups", peer)


def kernels(folder: Path) -> Iterator[Row]:
    yield from _fit_and_apply("linear chip", ROUGH)
    yield from _fit_and_apply("every static term", REAL)
    y = ADC.output(chip_and_records(0, ROUGH)[1])
    peer = fastest(lambda: analyze_spectrum(y, create_plot=False), 20)
    yield against("spectrum, 65,536", fastest(lambda: analyse(y), 20), "adctoolbox", peer)


def band(folder: Path) -> Iterator[Row]:
    """On a chip with all the static and the dynamic errors."""
    errors = replace(CIRCUIT.errors, **{name: size for name, size in vars(REAL_CHIP).items() if size})
    bench, rng = replace(CIRCUIT, errors=replace(errors, reference=Reference(0.0005))), np.random.default_rng(0)
    chip = bench.chip(ADC, rng)
    captures = [bench.records(chip, rng, tone) for tone in TONES]
    bits = [thermometer_bits(ADC, direct, 5) for direct, _ in captures]
    peer = fastest(lambda: calibrate_weight_sine(bits, list(TONES), harmonic_order=3), 3)
    five = fastest(lambda: labcal.fit_band(ADC, captures, 0.5))
    yield against("`fit_band`, 5 tones of 2 × 65,536", five, "adctoolbox's fit of the 5 direct records", peer)

    files = []
    for number, records in enumerate(captures):
        for path, codes in zip(("direct", "scaled"), records, strict=True):
            np.save(folder / f"{path}{number}.npy", codes)
            files += [f"--{path}", f"{path}{number}.npy"]
    seconds, megabytes = command(
        LABCAL, "fit", "--adc", "paper-13b", *files, "--alpha", 0.5, "-o", "c.json", cwd=folder
    )
    yield "`fit` of those 5 tones, whole command", f"{seconds:.1f} s, {megabytes:.0f} MB", "", ""

    tones = [good_frequency(ADC, hertz, bench.samples) / ADC.sample_rate for hertz in np.linspace(2e6, 40e6, 50)]
    many = [bench.records(chip, rng, tone) for tone in tones]
    fifty = fastest(lambda: labcal.fit_band(ADC, many, 0.5), 1)
    yield "`fit_band`, 50 tones", f"{fifty * 1e3:,.1f} ms", "", f"{fifty / five:.1f}× the time of 5 tones"
    yield _apply("every term", labcal.fit_band(ADC, captures, 0.5), captures[2][0])


def long_records(folder: Path) -> Iterator[Row]:
    _, direct, scaled = chip_and_records(0, replace(REAL, samples=2**23))
    np.save(folder / "d.npy", direct)
    np.save(folder / "s.npy", scaled)
    files = ["--adc", "paper-13b", "--direct", "d.npy", "--scaled", "s.npy", "--alpha", 0.5, "-o", "c.json"]
    seconds, megabytes = command(LABCAL, "fit", *files, cwd=folder)
    yield "`fit` by phase, 2 × 8.4 M samples, every term", f"{seconds:.1f} s, {megabytes:.0f} MB", "", ""


def files(folder: Path) -> Iterator[Row]:
    direct = chip_and_records(0, replace(ROUGH, samples=100_000))[1]
    np.savetxt(path := folder / "c.csv", direct, "%d", ",")
    text = path.read_text()
    for millions in (1, 10):
        path.write_text(text * 10 * millions)
        ours, peer = (
            fastest(lambda: labcal.read_capture(path, ADC), 3),
            fastest(lambda: np.loadtxt(path, delimiter=","), 3),
        )
        yield against(f"CSV, {millions} M rows", ours, f"`numpy.loadtxt` of NumPy {np.__version__}", peer)


def commands(folder: Path) -> Iterator[Row]:
    peer = min(command(sys.executable, "-c", "import pymeasure.instruments", cwd=folder)[0] for _ in range(7))
    for name, words in (
        ("`labcal --help`", [LABCAL, "--help"]),
        ("`import labcal`", [sys.executable, "-c", "import labcal"]),
    ):
        yield against(name, min(command(*words, cwd=folder)[0] for _ in range(7)), "importing pymeasure", peer)
    empty_caches = {name: str(folder / name) for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
    for name in ("first run", "again"):
        yield f"`labcal demo`, {name}", f"{command(LABCAL, 'demo', cwd=folder, env=empty_caches)[0]:.1f} s", "", ""
    (folder / "f.yaml").write_text("steps: [foreground: {pairs: 65536}]")
    with labcal.simulate(folder / "served.yaml") as bench:
        seconds = command(LABCAL, "run", "f.yaml", "--bench", bench.path, "--store", "served.db", cwd=folder)[0]
        yield "foreground over sockets, whole command", f"{seconds:.1f} s", "", ""
        generator = prepare(load_bench(bench)).drivers["generator"]
        generator.connect()
        began = time.perf_counter()
        for _ in range(200):
            generator.send("SOUR1:VOLT 0.1")
        yield "a write and a query on a socket", f"{(time.perf_counter() - began) / 200 * 1e3:.2f} ms", "", ""
        generator.close()


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        parts = {part.__name__: part for part in (sgd, kernels, band, long_records, files, commands)}
        rows = (row for chosen in sys.argv[1:] or parts for row in parts[chosen](Path(name)))
        table(["What", "labcal", "Peer", "Ratio"], rows)


if __name__ == "__main__":
    main()
