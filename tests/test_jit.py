import os
import subprocess
import sys

CODE = """
import sys
from labcal.adc.file import adc_from_dict
from labcal.adc.kernels import sum_tables
n = int(sys.argv[1])
adc = adc_from_dict({"name": "a", "sample_rate": 1, "full_scale": 1, "stages": [{"bits": 1, "count": n}]}, "")
print(adc.output([[1] * n])[0], sum(sum_tables.stats.cache_hits.values()))
"""


def test_each_signature_is_cached_under_a_name_that_no_other_can_take(tmp_path):
    def output(folder, stages):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder)}
        return subprocess.check_output([sys.executable, "-c", CODE, str(stages)], env=environment, text=True).split()

    assert [output("a", 2), output("b", 3), output("a", 2)] == [["0.75", "0"], ["0.875", "0"], ["0.75", "1"]]
    assert len({path.name for path in tmp_path.rglob("*.nbc")}) == 2
