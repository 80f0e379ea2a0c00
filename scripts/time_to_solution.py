"""The released name of benchmarks/time_to_solution.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parents[1] / "benchmarks/time_to_solution.py"), run_name="__main__")
