"""The released name of benchmarks/compare_pyfr.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parents[1] / "benchmarks/compare_pyfr.py"), run_name="__main__")
