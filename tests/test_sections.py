"""A solver from Python, written down as a config, comes back the same. One that cannot be is never mistaken for one."""

import json
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from conftest import ROOT
from helpers import SQUARE

from dgnn import FarField, Formula, Mesh, Periodic, Scheme, Solver, Wall, problems, read_mesh
from dgnn.config.case import Case
from dgnn.config.schema import Config, MeshConfig, SchemeConfig
from dgnn.mesh import generators, warp
from dgnn.storage.sections import sections_of

RING = ROOT / "docs/tutorials/ring.msh"
BOX, CUBE = Mesh([2, 3], SQUARE), Mesh([2, 1, 1], [SQUARE[0]] * 3)
SPINNING = {"inner": Wall(velocity=(Formula("-y"), Formula("x")), temperature=70), "outer": FarField(1, (0, 0), 71.0)}
IN_RING = problems.flow(viscosity=0.01, velocity=(0.5, 0), body_force=["y", 0], boundaries=SPINNING)
PERIODIC = {"default": Periodic()}


def on_xla(problem, mesh, scheme=None):
    return Solver(problem, mesh, 2, scheme, backend="xla")


SOLVERS = {
    "burgers": lambda: on_xla(problems.burgers1d(viscosity=0.02), Mesh([5], [[-1, 1]])),
    "seeded": lambda: on_xla(problems.dhit2d(seed=np.int64(7), peak_wavenumber=1), BOX, Scheme(surface_flux="roe")),
    "other bounds": lambda: on_xla(problems.kolmogorov(seed=1), Mesh([2, 2], [[0, 4 * np.pi]] * 2)),
    "changed": lambda: on_xla(problems.tgv3d(), CUBE).with_parameters({"viscosity": 0.01, "prandtl": 0.9}),
    "warped": lambda: on_xla(problems.manufactured(), Mesh([2, 2], [[0, 2]] * 2, partial(warp, amplitude=0.02))),
    "file": lambda: on_xla(IN_RING, read_mesh(RING).scaled(2).refined()),
    "generator": lambda: on_xla(replace(problems.taylor_green(), boundaries=PERIODIC), generators.rough_square(3)),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_the_config_makes_the_same_solver(name):
    solver = SOLVERS[name]()
    sections = json.loads(json.dumps(sections_of(solver)))
    typed = {"mesh": MeshConfig(**sections["mesh"]), "scheme": SchemeConfig(**sections["scheme"])}
    again = Case(Config(**sections | typed, network={}, order=2, backend="xla")).solvers.at(2)
    assert again.scheme == solver.scheme and again.equation == solver.equation
    assert again.boundaries.keys == solver.boundaries.keys
    assert np.array_equal(again.geometry.x, solver.geometry.x)
    assert np.array_equal(again.initial_state(), solver.initial_state())
    if name == "file":
        wall = again.problem.boundaries["inner"]
        assert [part.text for part in wall.velocity] == ["-y", "x"] and wall.temperature == 70
        assert again.problem.boundaries["outer"] == SPINNING["outer"]
        assert again.problem.source == solver.problem.source


@pytest.mark.parametrize(
    "problem",
    [
        replace(problems.dhit2d(), initial=problems.dhit2d(seed=1).initial),
        replace(problems.dhit2d(), source=problems.kolmogorov().source),
        problems.dhit2d().with_parameters({"gamma": 1.3}),  # its start is still that of the old gas
        problems.flow(viscosity=0.1, boundaries={"default": Wall(temperature=lambda x, t: 70.0)}),
    ],
)
def test_a_problem_that_was_changed_by_code_is_left_empty(problem):
    sections = sections_of(on_xla(problem, BOX))
    assert sections["equation"] == {} and sections["mesh"]["elements"] == [2, 3]


def test_a_mesh_that_was_changed_by_code_or_whose_file_is_gone_is_left_empty(tmp_path):
    ring, gone = read_mesh(RING), read_mesh(shutil.copy(RING, tmp_path))
    (tmp_path / RING.name).unlink()
    for mesh in (replace(ring, nodes=1.1 * ring.nodes), gone):
        sections = sections_of(on_xla(IN_RING, mesh))
        assert sections["mesh"] == {} and sections["equation"]["viscosity"] == 0.01
