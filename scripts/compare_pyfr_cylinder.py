"""The released name of benchmarks/compare_pyfr_cylinder.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).resolve().parents[1] / "benchmarks/compare_pyfr_cylinder.py"), run_name="__main__")
