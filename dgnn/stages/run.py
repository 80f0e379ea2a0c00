"""`dgnn run`: every stage. Each makes the inputs that it lacks, so the last two are enough."""

from dgnn.config.schema import Config
from dgnn.report.sweep import is_plain, report_on
from dgnn.support import console
from dgnn.support.errors import Diverged
from dgnn.workflows.held_out import run_and_score
from dgnn.workflows.inference import Inference


def main(config: Config, in_sweep: bool = False) -> None:
    try:
        if not is_plain(config):
            run_and_score(Inference(config), None, config.devices)
    except Diverged as failure:
        console.say(str(failure))
    report_on(config, in_sweep)
