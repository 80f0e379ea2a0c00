"""Sorting flows into groups that share one compiled program.

Flows on one mesh differ only in numbers. Flows on different meshes share a program too where the native kernel
steps them: each mesh is then an argument, padded to the group's largest.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from dgnn.correction import Correction
from dgnn.learning.data import Flow
from dgnn.physics import Problem
from dgnn.solver import Solver
from dgnn.solver.padding import pad_alike

LEAST_FILL = 0.5
"""The fraction of a group's padded size that its smallest mesh fills, at the least."""


class PaddedMesh(NamedTuple):
    """One of a group's meshes, as arrays whose shapes are the same for all."""

    number: Int[np.ndarray, ""]
    arrays: PyTree
    """What the solver's steps read of it."""
    context: PyTree
    """What the correction reads of it."""


@dataclass(frozen=True, eq=False)
class Group:
    """Flows that take so many `steps` from snapshot to snapshot, with one of the `solvers` for each mesh."""

    steps: int
    solvers: Sequence[Solver]
    padded: Sequence[PaddedMesh] = ()
    """Empty where there is one mesh, which is then compiled in."""
    mesh_of: dict[int, int] = field(default_factory=dict)
    """The number of each flow's mesh."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a padded state."""
        return max(solver.shape for solver in self.solvers)

    def pad(self, states: Float[np.ndarray, "*leading variable element node"]) -> np.ndarray:
        """Spare elements repeat the last one, so that they hold a physical state."""
        widths = [(0, 0)] * states.ndim
        widths[1 - len(self.shape)] = (0, self.shape[1] - states.shape[1 - len(self.shape)])
        return np.pad(states, widths, mode="edge") if self.padded else states


def _are_equal(ours: PyTree, theirs: PyTree) -> bool:
    """Where in doubt, as with two functions, they are not."""
    try:
        return ours is theirs or bool(ours == theirs)
    except ValueError:  # they hold arrays
        return False


def _differ_in_numbers_alone(ours: Problem, theirs: Problem) -> bool:
    if len(ours.parameters) != len(theirs.parameters):
        return False
    first, second = (problem.with_parameters(ours.parameters) for problem in (ours, theirs))
    names = {field.name for field in dataclasses.fields(Problem)} - {"initial", "from_velocity", "exact", "origin"}
    return all(_are_equal(getattr(first, name), getattr(second, name)) for name in names)


def _layout(solver: Solver) -> list[np.ndarray]:
    table, pairing = solver.boundaries.table, solver.pairing
    levels = [pairing.levels] if pairing else []
    return [solver.current_geometry.x, table.beyond, table.turn, *solver.boundaries.slots.values(), *levels]


def is_same_discretisation(ours: Solver, theirs: Solver) -> bool:
    """Whether `ours.with_parameters(theirs.problem.parameters)` steps as `theirs` does."""
    if ours is theirs:
        return True
    if any(getattr(ours, name) != getattr(theirs, name) for name in ("shape", "dtype")):
        return False
    first, second = _layout(ours), _layout(theirs)
    return (
        len(first) == len(second)
        and all(map(np.array_equal, first, second))
        and list(ours.boundaries.slots) == list(theirs.boundaries.slots)
        and _are_equal(ours.scheme, theirs.scheme)
        and ours.backend == theirs.backend
        and _differ_in_numbers_alone(ours.problem, theirs.problem)
    )


def _form(flow: Flow) -> Hashable:
    """What must agree for two flows' windows to stack."""
    leaves, structure = jax.tree.flatten(flow.context)
    targets = None if flow.targets is None else np.shape(flow.targets)[1:]
    return flow.steps, structure, tuple(map(np.shape, leaves)), targets


def _by_mesh(flows: Sequence[Flow]) -> list[Group]:
    groups: list[Group] = []
    forms: list[Hashable] = []
    for number, flow in enumerate(flows):
        assert flow.solver is not None and flow.steps is not None
        form = _form(flow)
        alike = (group for group, other in zip(groups, forms) if other == form)
        group = next((group for group in alike if is_same_discretisation(group.solvers[0], flow.solver)), None)
        if group is None:
            groups.append(group := Group(flow.steps, [flow.solver]))
            forms.append(form)
        group.mesh_of[number] = 0
    return groups


def _merged(groups: Sequence[Group], correction: Correction) -> list[Group]:
    """One group in place of these, each of one mesh, if the correction can run on padded meshes."""
    solvers = [group.solvers[0] for group in groups]
    if len(groups) == 1:
        return list(groups)
    size = solvers[0].shape[1]
    contexts = [correction.context(solver, size) for solver in solvers]
    if any(context is None for context in contexts):
        # A network that pools over elements would see the padding, so only meshes of one size can share.
        alike = [list(members) for _, members in groupby(groups, lambda group: group.shape)]
        return list(groups) if len(alike) == 1 else [each for part in alike for each in _merged(part, correction)]
    if len({str(jax.tree.map(np.shape, context)) for context in contexts}) > 1:
        return list(groups)
    arrays = pad_alike(solvers)[1]
    padded = [PaddedMesh(np.asarray(number, np.int32), *mesh) for number, mesh in enumerate(zip(arrays, contexts))]
    mesh_of = {flow: number for number, group in enumerate(groups) for flow in group.mesh_of}
    return [Group(groups[0].steps, solvers, jax.tree.map(np.asarray, padded), mesh_of)]


def _sharing(groups: Sequence[Group], flows: Sequence[Flow], correction: Correction) -> list[Group]:
    sizes: dict[Hashable, list[list[Group]]] = {}
    for group in sorted(groups, key=lambda group: -group.shape[1]):
        key = (group.solvers[0].program_key or group, _form(flows[min(group.mesh_of)]))
        similar = sizes.setdefault(key, [[]])
        if similar[-1] and group.shape[1] < LEAST_FILL * similar[-1][0].shape[1]:
            similar.append([])
        similar[-1].append(group)
    return [group for similar in sizes.values() for members in similar for group in _merged(members, correction)]


def grouped(flows: Sequence[Flow], training: int, correction: Correction | None) -> list[Group]:
    """The groups of `flows`, of which the first `training` are trained on. Groups that hold none of those come last.

    With no `correction`, each mesh has a group of its own.
    """
    groups = _by_mesh(flows)
    trained = [group for group in groups if min(group.mesh_of) < training]
    held_out = groups[len(trained) :]
    if correction is None:
        return groups
    return [*_sharing(trained, flows, correction), *_sharing(held_out, flows, correction)]
