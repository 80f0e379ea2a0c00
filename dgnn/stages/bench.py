"""`dgnn bench`: timings, as tables and as JSON."""

from pathlib import Path

from dgnn.config.schema import Config
from dgnn.studies.bench import run_benchmarks
from dgnn.support.errors import require


def main(config: Config) -> None:
    path = Path(config.out or Path(config.output_dir) / "bench.json").expanduser()
    require(
        not (config.out and path.exists()) or config.overwrite,
        f"out={path} exists already. Choose another name, or add overwrite=true.",
    )
    run_benchmarks(config.bench, config.quick, path)
