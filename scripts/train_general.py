"""Train flow2d-p3 from nothing: train_general.py FOLDER

It writes FOLDER/model.npz, which ships as dgnn/models/flow2d-p3.npz. Run again, it resumes.
"""

import sys
from pathlib import Path

import hydra

from dgnn.cli.launch import CONFIGS
from dgnn.correction import build_correction
from dgnn.experiment.case import Case
from dgnn.experiment.settings import resolve
from dgnn.learning.synthetic.course import Course, train_general

# The turbulence case is only what a bare `dgnn infer model=flow2d-p3` runs. The model never sees it.
KEYS = ["equation=dhit2d", "network=general", "scheme.surface_flux=damped_roe", "scheme.acoustic_dissipation=0.5"]
KEYS += ["scheme.time=paired10"]

with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
    case = Case(resolve(hydra.compose("config", KEYS), "train", KEYS))
settings = case.flow_record | {key: case.record[key] for key in ("poly_order", "network")}
correction = build_correction(settings["network"], case.solvers.at(3))
print("Wrote", train_general(Course(), correction, settings, Path(sys.argv[1])))
