"""The released name of `dgnn train experiment=flow2d_p3`: train_general.py flow2d-p3|flow3d-p3 FOLDER

It writes FOLDER/model.npz. Run again, it resumes, and goes on with a training that a release began in FOLDER.
"""

import sys
from pathlib import Path

import hydra

from dgnn._released.course import course_of, train_general
from dgnn.cli.launch import CONFIGS
from dgnn.config.case import Case
from dgnn.config.settings import resolve
from dgnn.correction import build_correction

keys = [f"experiment={sys.argv[1].replace('-', '_')}"]
with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
    config = resolve(hydra.compose("config", keys), "train", keys)
case = Case(config)
settings = case.flow_record | {key: case.record[key] for key in ("poly_order", "network")}
correction = build_correction(settings["network"], case.solvers.at(3))
print("Wrote", train_general(course_of(config), correction, settings, Path(sys.argv[2])))
