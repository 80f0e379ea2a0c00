"""Runs under PyFR's own Python: inside_pyfr.py MESH SETTINGS. It answers each line of JSON with another.

It first writes its solution points to points.npy. Each request then runs from start.npy, to end.npy.
"""

import json
import sys
import time

import numpy as np
from pyfr.backends import get_backend
from pyfr.inifile import Inifile
from pyfr.readers.native import NativeReader
from pyfr.solvers import get_solver

LOOKS = 8
"""At the state, so that an unstable run ends early. They are not timed."""

settings = Inifile.load(sys.argv[2])
solver = get_solver(get_backend("openmp", settings), NativeReader(sys.argv[1]).mesh, None, settings)
np.save("points.npy", solver.system.ele_ploc_upts[0])
print("null", flush=True)

for line in sys.stdin:
    request, seconds = json.loads(line), 0.0
    for bank in solver.system.ele_banks[0]:  # an unstable run has left NaN in them all
        bank.set(np.load("start.npy"))
    solver.tcurr = 0.0
    steps = int(np.ceil(request["duration"] / request["dt"]))
    for part in np.array_split(np.arange(steps), LOOKS):
        began = time.perf_counter()
        for step in part:
            dt = request["duration"] / steps
            solver._idxcurr = solver.step(step * dt, dt)
        seconds += time.perf_counter() - began
        (state,) = solver.system.ele_scal_upts(solver._idxcurr)
        if not np.isfinite(state).all():
            break
    np.save("end.npy", state)
    print(json.dumps(seconds), flush=True)
