"""`dgnn verify`: checks against exact results, under refinement, and over long runs."""

from functools import partial
from pathlib import Path

from dgnn.config.artifacts import slug
from dgnn.config.schema import Config
from dgnn.solver import Solver
from dgnn.studies.suite import all_checks
from dgnn.studies.verification_page import run_checks


def main(config: Config) -> None:
    make = partial(Solver, backend=config.backend, threads=config.threads)
    checks = all_checks(make, config.quick, config.verify.parts, config.backend, config.threads)
    name = slug(config.report.name or "verify" + "-quick" * config.quick)
    run_checks(checks, "Verification", Path(config.output_dir).expanduser() / "reports" / name)
