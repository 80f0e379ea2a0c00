"""Train a general model from nothing: train_general.py flow2d-p3|flow3d-p3 FOLDER

It writes FOLDER/model.npz, which ships in dgnn/models. Run again, it resumes.
"""

import sys
from pathlib import Path

import hydra

from dgnn.cli.launch import CONFIGS
from dgnn.config.case import Case
from dgnn.config.settings import resolve
from dgnn.correction import build_correction
from dgnn.learning.synthetic.course import Course, train_general

SCHEME = ["scheme.surface_flux=damped_roe", "scheme.acoustic_dissipation=0.5", "scheme.time=paired10"]
# The equation is only what a bare `dgnn infer model=NAME` runs. The model never sees it.
MODELS = {
    "flow2d-p3": (["equation=dhit2d", "network=general"], Course()),
    "flow3d-p3": (
        ["equation=tgv3d", "network=general_3d", "~network.channels", "~network.depth"],
        Course(
            dim=3,
            flows=200,
            validation=16,
            rounds=20,
            horizons=(2, 3, 4, 6),
            batch=1,
            learning_rate=0.006,
            rerun=0.5,
            large_scale_weight=30,
            lost=3.5,
        ),
    ),
}

keys, course = MODELS[sys.argv[1]]
with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
    case = Case(resolve(hydra.compose("config", keys + SCHEME), "train", keys + SCHEME))
settings = case.flow_record | {key: case.record[key] for key in ("poly_order", "network")}
correction = build_correction(settings["network"], case.solvers.at(3))
print("Wrote", train_general(course, correction, settings, Path(sys.argv[2])))
