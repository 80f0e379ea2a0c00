"""The released name of benchmarks/local_steps.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parents[1] / "benchmarks/local_steps.py"), run_name="__main__")
