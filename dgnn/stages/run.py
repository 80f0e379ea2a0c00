"""`dgnn run`: every stage. Each makes the inputs that it lacks, so the last two are enough."""

from dgnn.stages import infer, report
from dgnn.stages.config import Config


def main(config: Config, in_sweep: bool = False) -> None:
    infer.main(config, in_sweep=True)
    report.main(config, in_sweep)
