"""What local time steps could save at most: count_local_steps.py [MESH_FILE ...]

A conservative multirate scheme gives each element the longest step, a power of two times the shortest, that it can
take, with neighbours at most one level apart. The saving counts the elements' steps, and no cost of the coupling.
"""

import sys

import numpy as np

from dgnn import FarField, Scheme, Solver, problems, read_mesh
from dgnn.mesh.generators import cylinder
from dgnn.support import console

meshes = {"equation=cylinder": (cylinder(around=12), 0.01)} | {path: (read_mesh(path), 0.001) for path in sys.argv[1:]}
rows = []
for name, (mesh, viscosity) in meshes.items():
    far = {"default": FarField(1.0, (1.0, 0.0, 0.0)[: mesh.dim], 1 / (1.4 * 0.2**2))}
    scheme = Scheme(surface_flux="damped_roe", time="fitted", acoustic_dissipation=0.5)
    problem = problems.flow(dim=mesh.dim, mach=0.2, viscosity=viscosity, boundaries=far)
    solver = Solver(problem, mesh, 3, scheme, backend="xla")
    limits = np.asarray(solver.stability_limits(solver.initial_state()))
    levels, neighbours = np.floor(np.log2(limits / limits.min())), mesh.faces.neighbours()
    for _ in range(int(levels.max())):
        levels = np.minimum(levels, levels[neighbours].min(axis=1) + 1)
    # An element beside a finer level is evaluated at that level's rate.
    rows.append(
        [
            name,
            mesh.size,
            limits.max() / limits.min(),
            1 / np.mean(0.5 ** levels[neighbours].min(axis=1).clip(max=levels)),
        ]
    )
console.table("Local steps at P3 and Mach 0.2", ["mesh", "elements", "longest / shortest step", "saving"], rows)
