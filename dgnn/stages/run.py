"""`dgnn run`: every stage. Each makes the inputs that it lacks, so the last two are enough."""

from dgnn.experiment.config import Config
from dgnn.experiment.inference import Inference
from dgnn.report.sweep import is_plain, report_on
from dgnn.support import console
from dgnn.support.errors import Diverged


def main(config: Config, in_sweep: bool = False) -> None:
    try:
        if not is_plain(config):
            Inference(config).run(None, config.devices)
    except Diverged as failure:
        console.say(str(failure))
    report_on(config, in_sweep)
