"""Reproduces the paper: reproduce_paper.py all|page|manual|SWEEP [overrides]

`all` runs every sweep, and then writes the page. `page` writes it again from the sweeps' reports, and `manual` copies
its tables and some figures into docs/. Run again, it resumes.
"""

import sys
from pathlib import Path

from paper.page import update_manual, write_page
from paper.running import Runner, tasks_of, verification
from paper.sweeps import SWEEPS, VERIFY

from dgnn.support import console, signals
from dgnn.support.errors import DgnnError, choose

MANUAL = Path(__file__).parents[1] / "docs/results/paper.md"
OF_THE_MACHINE = ("output_dir=", "backend=", "threads=")
"""The overrides that `dgnn verify` has a use for."""


def main(part: str = "", *overrides: str) -> None:
    sweeps = {"all": SWEEPS, "page": [], "manual": [], VERIFY: []} | {sweep.name: [sweep] for sweep in SWEEPS}
    tasks = tasks_of(choose("The first argument", part, sweeps), list(overrides))
    if part in ("all", VERIFY):
        tasks.insert(
            sum(task.arguments[0] == "train" for task in tasks),
            verification([text for text in overrides if text.startswith(OF_THE_MACHINE)]),
        )
    output = next((text.partition("=")[2] for text in overrides[::-1] if text.startswith("output_dir=")), "outputs")
    reports = Path(output).expanduser() / "reports"
    if tasks:
        Runner(tasks, reports.parent / "paper-logs").run()
    if part == "manual":
        update_manual(reports, MANUAL)
    else:
        console.say(f"The page is {write_page(reports) if part in ('all', 'page') else reports / part / 'index.html'}")


if __name__ == "__main__":
    signals.interrupt_on_sigterm()
    try:
        main(*sys.argv[1:])
    except DgnnError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        signals.acknowledge()
        sys.exit("Stopped. Progress is saved, and the same command resumes.")
