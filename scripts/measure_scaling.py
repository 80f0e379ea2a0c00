"""The released name of benchmarks/measure_scaling.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parents[1] / "benchmarks/measure_scaling.py"), run_name="__main__")
