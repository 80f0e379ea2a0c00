"""What local steps save, in wall time on one core: local_steps.py [MESH_FILE ...]

Each mesh carries a stream at Mach 0.2 at P3, with far fields all round, and each scheme takes its estimated step.
"""

import sys
from pathlib import Path

from dgnn import FarField, Scheme, Solver, problems, read_mesh
from dgnn.analysis.timing import interleaved, step_timer
from dgnn.mesh.generators import cylinder
from dgnn.support import console

meshes = {"equation=cylinder": (cylinder(around=12), 0.01)}
meshes |= {Path(path).name: (read_mesh(path), 0.001) for path in sys.argv[1:]}
rows = []
for name, (mesh, viscosity) in meshes.items():
    far = {"default": FarField(1.0, (1.0, 0.0, 0.0)[: mesh.dim], 1 / (1.4 * 0.2**2))}
    problem = problems.flow(dim=mesh.dim, mach=0.2, viscosity=viscosity, boundaries=far)
    schemes = [Scheme(surface_flux="damped_roe", time=time, acoustic_dissipation=0.5) for time in ("fitted", "paired")]
    solvers = [Solver(problem, mesh, 3, scheme, threads=1) for scheme in schemes]
    q = solvers[0].initial_state()
    limits = [solver.stability_limits(q) for solver in solvers]
    costs = interleaved([step_timer(solver.advance, q, limits[0].min() / 2, 0.1) for solver in solvers], 9)
    one_step, local = (cost / float(limit.min()) for cost, limit in zip(costs, limits))
    rows.append([name, mesh.size, float(limits[0].max() / limits[0].min()), one_step / local])
console.table("Local steps", ["mesh", "elements", "longest / shortest step", "speed-up"], rows)
