"""`dgnn report`: one page for a run, or for all the jobs of a sweep on shared axes."""

from dgnn.config.schema import Config
from dgnn.report.sweep import report_on


def main(config: Config, in_sweep: bool = False) -> None:
    report_on(config, in_sweep)
