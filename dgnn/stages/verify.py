"""`dgnn verify`: the paper's appendix checks, and others against exact results."""

from functools import partial
from pathlib import Path

from dgnn.experiment.artifacts import slug
from dgnn.experiment.config import Config
from dgnn.solver import Solver
from dgnn.studies.verification import all_checks
from dgnn.studies.verification_page import run_checks


def main(config: Config) -> None:
    checks = all_checks(partial(Solver, backend=config.backend, threads=config.threads), config.quick)
    name = slug(config.report.name or "verify" + "-quick" * config.quick)
    run_checks(checks, "Verification", Path(config.output_dir).expanduser() / "reports" / name)
