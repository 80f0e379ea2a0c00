"""`dgnn pareto`: error against wall time on test flows, for corrected and for tuned plain solvers."""

from dgnn.config.schema import Config
from dgnn.studies.pareto import Pareto
from dgnn.studies.pareto_page import write_study


def main(config: Config) -> None:
    write_study(Pareto(config), config.report.name)
