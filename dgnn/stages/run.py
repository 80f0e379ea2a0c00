"""`dgnn run`: every stage. Each makes the inputs that it lacks, so the last two are enough."""

from dgnn import console
from dgnn.errors import Diverged
from dgnn.stages import infer, report
from dgnn.stages.config import Config


def main(config: Config, in_sweep: bool = False) -> None:
    try:
        infer.main(config)
    except Diverged as failure:
        console.say(str(failure))
    report.main(config, in_sweep)
