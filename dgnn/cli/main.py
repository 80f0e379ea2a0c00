"""`dgnn COMMAND [-m] [overrides]`."""

import os
import sys

from dgnn.cli import collector
from dgnn.cli.streams import make_streams_safe
from dgnn.support.version import __version__

COMMANDS = {
    "run": "every stage below, through to the report",
    "generate-reference": "the high-order run, to an HDF5 store",
    "filter": "that store, filtered to the low order",
    "train": "fit the correction; rerun it to resume, or carry on from model=PATH or model=NAME",
    "list": "the trainings on disk, with their losses and the settings that differ",
    "infer": "a corrected run, with the model these settings train, or model=PATH, or model=NAME",
    "report": "figures, tables and one HTML page, for a run, a -m sweep, sweep=FOLDER or store=PATH",
    "simulate": "one uncorrected run at order=",
    "steady": "the steady state at order=, with Cp and forces; a -m sweep over the angle draws a polar",
    "mesh": "the size, quality and boundaries of mesh.file=PATH, and a picture",
    "pareto": "error against wall time on unseen flows, beside tuned uncorrected solvers",
    "verify": "checks against exact solutions and the paper's appendices (quick=true for a short form)",
    "bench": "timings, as a table and as JSON",
    "export": "ParaView files and an animation of store=PATH",
}
EXAMPLES = """Examples:
  dgnn run                                     Burgers, start to finish
  dgnn run equation=cylinder order=4           vortex shedding, with forces and a picture
  dgnn steady equation=naca                    an airfoil's steady flow
  dgnn train equation=dhit2d n_unroll=16       the paper's case 2a
  dgnn run -m n_unroll=1,5,7                   a sweep, with one report
  dgnn infer model=dhit2d-p3 seed=123          a shipped model on a new flow
  dgnn train equation=dhit2d --cfg job         show every setting
  dgnn train --help                            list the config groups too

A stage makes the inputs it lacks, and reuses those it finds under output_dir."""


def usage() -> str:
    commands = "\n".join(f"  {name:<20}{text}" for name, text in COMMANDS.items())
    return f"Usage: dgnn COMMAND [-m] [key=value ...]\n\nCommands:\n{commands}\n\n{EXAMPLES}"


def main() -> None:
    make_streams_safe()
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in ("-h", "--help", "help", "--version"):
        print(f"dgnn {__version__}" if command == "--version" else usage())
        return
    if command not in COMMANDS:
        print(f"error: {command!r} is not a command. Choose one of: {', '.join(COMMANDS)}.", file=sys.stderr)
        sys.exit(2)

    from dgnn.support import jobs, signals

    signals.interrupt_on_sigterm()
    collector.hold_back()
    try:
        if command == "list":  # it has no config, so it need not wait for Hydra
            from dgnn.stages.list import main as list_trainings

            list_trainings(arguments)
        else:
            from dgnn.cli.launch import launch

            launch(command, arguments)
    except (KeyboardInterrupt, Exception) as error:
        # A library may turn the interruption into an error of its own.
        number = signals.acknowledge() or (getattr(error, "number", 2) if isinstance(error, KeyboardInterrupt) else 0)
        if number or not isinstance(error, Exception):
            jobs.announce_failure("it was told to stop.")
            print("Stopped. Progress is saved, and the same command resumes.", file=sys.stderr)
            sys.exit(128 + number)
        from dgnn.cli.failures import explain

        message = explain(error)
        jobs.announce_failure(message or repr(error))
        if message is None or os.environ.get("DGNN_TRACEBACK"):
            raise
        print(f"error: {message}", file=sys.stderr)
        sys.exit(1)
    finally:
        collector.release()
