"""Train flow2d-p3 from nothing: train_general.py FOLDER

It writes FOLDER/model.npz, which ships as dgnn/models/flow2d-p3.npz. Run again, it resumes.
"""

import sys
from pathlib import Path

from dgnn.learning.synthetic.course import Course, train_general

train_general(Course(), Path(sys.argv[1]))
