"""The one description of each compiled handler: the names of its arguments, its results and its work arrays.

The C++ gets them as the enums In, Out and Slot. So to add an argument, name it here, give it to `Kernel.run` under
that name, and read it with `call.input<T>(In::name)`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from dgnn.solver.native.foreign import Buffer, call_checked, like

_ABSENT = np.zeros(0, np.float32)
"""Stands for an argument that is not given, or for a result that is not wanted."""


class Sizes(NamedTuple):
    """The entries of the argument `sizes`."""

    threads: int = 0
    """At most so many, or with zero all of XLA's pool."""
    elements: int = 0
    room: int = 0
    """The elements of a state: the mesh's, and then any padding."""
    blocks: int = 0
    along_x: int = 0
    """The elements along each axis of a periodic box."""
    along_y: int = 0
    along_z: int = 0
    takes_packed: int = 0
    """Whether the state that a call of whole steps is given is in the kernel's layout already."""
    gives_packed: int = 0


def _enum(kind: str, names: Sequence[str]) -> str:
    return f"enum class {kind} {{ {', '.join(names)} }};"


@dataclass(frozen=True)
class Entry:
    """The handler in `header`.h, which lies in cpp/ or in `folder`.

    Example:
        >>> Entry("double", inputs=("state",), outputs=("state",)).declarations.splitlines()[0]
        'enum class In { state };'
    """

    header: str
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    scratch: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    """What a handler with several jobs can be asked to do."""
    folder: Path | None = None

    def extended(
        self,
        header: str,
        inputs: tuple[str, ...] = (),
        outputs: tuple[str, ...] = (),
        scratch: tuple[str, ...] = (),
        tasks: tuple[str, ...] = (),
        folder: Path | None = None,
    ) -> "Entry":
        """Another handler, which has these names after this one's."""
        names = self.inputs + inputs, self.outputs + outputs, self.scratch + scratch
        return replace(Entry(header, *names), tasks=tasks, folder=folder or self.folder)

    @property
    def declarations(self) -> str:
        enums = {"In": self.inputs, "Out": self.outputs, "Slot": self.scratch, "Task": self.tasks}
        return "\n".join(_enum(kind, names) for kind, names in (enums | {"Size": Sizes._fields}).items())

    def call(
        self,
        target: str,
        inputs: Mapping[str, Buffer],
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        in_place: Collection[str] = (),
    ) -> dict[str, jax.Array]:
        """The `outputs`, by name. One that is `in_place` takes the memory of the input of its name."""
        unknown = (inputs.keys() - self.inputs) | (outputs.keys() - self.outputs)
        assert not unknown, f"{self.header}.h has no {unknown}"
        buffers = [inputs.get(name) or Buffer.of(name, _ABSENT) for name in self.inputs]
        results = [outputs.get(name, like(_ABSENT)) for name in self.outputs]
        aliases = {self.inputs.index(name): self.outputs.index(name) for name in in_place}
        found = dict(zip(self.outputs, call_checked(target, results, buffers, aliases)))
        return {name: found[name] for name in outputs}


ON_MESH = Entry(
    "step",
    inputs=("state", "sizes", "tables", "geometry", "parameters", "t", "dt", "first", "steps"),
    scratch=("state", "registers", "mail", "forcing", "viscosity", "own_blend"),
)
"""What every handler that sweeps a mesh has."""

FIELDS = ("forcing", "viscosity")
"""The inputs at the nodes that stay the same over a call. The adjoint gives the cotangent of each."""

PARAMETER_SUMS = ("parameters_bar", "parameter_totals")
"""The work arrays of cpp/parameter_sums.h."""

FORWARD = ON_MESH.extended("forward", inputs=FIELDS, outputs=("state", "tape"))
ADJOINT = ON_MESH.extended(
    "adjoint",
    inputs=("tape", "viscosity", "last"),
    outputs=("state", *FIELDS, "parameters", "geometry"),
    scratch=("viscosity_bar", "blend", "blend_bar", "last", *PARAMETER_SUMS),
)
STAGE = ON_MESH.extended(
    "stage",
    inputs=("task", "stage", "registers", *FIELDS, "span"),
    outputs=("state", "registers", *FIELDS, "unlimited"),
    tasks=("pack", "prepare", "advance", "unpack"),
)
_SUMS = ("state_bar", "registers", "forcing_bar", "viscosity_bar", "geometry_bar")
STAGE_ADJOINT = ADJOINT.extended("stage_adjoint", ("task", "stage", *_SUMS), _SUMS, tasks=("advance", "unpack"))


FORCED = "#define DGNN_FORCED"


def forced_by(terms: int) -> str:
    """The C++ that gives the steps a forcing of so many Legendre polynomials in time, or none."""
    return f"{FORCED}\n#define DGNN_FORCING_TERMS {terms}" if terms > 1 else FORCED * terms


def terms_in(forcing: ArrayLike | None, state: jax.Array) -> int:
    return 0 if forcing is None else np.size(forcing) // state.size


def entry_named(entry: Entry | str) -> Entry:
    """The solver's own handlers may be given by their headers, as in `entry_named("forward")`."""
    return entry if isinstance(entry, Entry) else {own.header: own for own in (FORWARD, ADJOINT, STAGE)}[entry]
