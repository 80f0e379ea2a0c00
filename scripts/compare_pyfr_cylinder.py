"""The released name of benchmarks/race_pyfr.py."""

import runpy
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).resolve().parents[1] / "benchmarks"
sys.path.insert(0, str(BENCHMARKS))
runpy.run_path(str(BENCHMARKS / "race_pyfr.py"), run_name="__main__")
