"""The `labcal_bench` fixture, which pytest finds wherever labcal is installed."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from labcal.api.simulating import SimulatedBench


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "labcal_bench(bench=None, faults=(), ptys=()): what `labcal_bench` serves")


@pytest.fixture
def labcal_bench(
    request: pytest.FixtureRequest, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> Iterator["SimulatedBench"]:
    """A simulated bench on loopback ports. For this test, the default store is a temporary one."""
    from labcal.api.simulating import simulate

    monkeypatch.setenv("LABCAL_STORE", str(tmp_path / "labcal.db"))
    marker = request.node.get_closest_marker("labcal_bench")
    arguments, options = (marker.args, marker.kwargs) if marker else ((), {})
    with simulate(tmp_path / "simulated-bench.yaml", *arguments, **options) as bench:
        yield bench
