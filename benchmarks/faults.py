"""The fault campaign. `python benchmarks/faults.py`; `--trial N` shows one trial again. A breach exits with 1."""

import argparse
import os
import sys
from collections import Counter
from itertools import chain
from multiprocessing import Pool

from common import table  # isort: skip (it sets up NumPy's threads)

from campaign.strikes import ALL_KINDS
from campaign.trial import SETUPS, Verdict, trial, undisturbed

PROMISES = {
    "input": "labcal took the input past `max_input`",
    "exit": "an exit left a reachable instrument unsafe, or another unannounced",
    "result": "a wrong result passed",
    "chips": "a run passed with the results of two chips",
    "supply": "the supply went out of range, changed another channel, or was off or changing under a signal",
    "chamber": "the chamber was sent out of range",
    "load": "the board was left with the wrong calibration, or without the right one",
    "heat": "the chip was powered or driven in a chamber that was too hot",
    "conditions": "a result was stored for a record at the wrong temperature",
    "blame": "a good chip failed for a fault that an instrument could show",
    "recoverable": "a run with no fault, or only recoverable ones, did not pass",
    "crash": "an unforeseen exception",
}


def _ending(verdict: Verdict) -> str:
    if verdict.endings == ("passed",):
        return "passed"
    if verdict.endings[-1] == "passed":
        return "passed when resumed"
    return "did not pass"


def _report(verdicts: list[Verdict], controls: list[Verdict]) -> None:
    endings = ("passed", "passed when resumed", "did not pass")
    rows = []
    for kind in ALL_KINDS:
        counts = Counter(_ending(v) for v in verdicts if kind in [strike.kind for strike in v.strikes])
        rows.append([kind, *(counts[ending] for ending in endings)])
    totals = Counter(map(_ending, verdicts))
    table(["Fault", *endings], [*rows, ["all runs", *(totals[ending] for ending in endings)]])
    broken = Counter(promise for verdict in verdicts + controls for promise in verdict.broken)
    table(["Breach", "Runs"], [(words, broken[promise]) for promise, words in PROMISES.items()])
    by_the_fault = Counter(v.overdriven_by for v in verdicts if v.overdriven_by)
    print(f"\nThe fault itself overdrove the chip in {by_the_fault.total()} runs: {dict(by_the_fault)}.")
    errors = [verdict.true_lsb for verdict in verdicts if verdict.true_lsb is not None]
    print(f"The largest true error of a run that passed is {max(errors, default=0):.2f} LSB.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the number, and so the seed, of the first trial")
    parser.add_argument("--trial", type=int)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.trial is not None:
        print(verdict := trial(options.trial))
        return int(bool(verdict.broken))
    controls = [undisturbed(number) for number in range(SETUPS)]  # before the workers, which inherit them
    verdicts = []
    with Pool(options.jobs) as pool:
        for verdict in chain(controls, pool.imap(trial, range(options.first, options.first + options.runs))):
            verdicts.append(verdict)
            if verdict.broken:
                print(verdict, file=sys.stderr, flush=True)
    _report(verdicts[SETUPS:], controls)
    return int(any(verdict.broken for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
