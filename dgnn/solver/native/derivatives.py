"""Reverse mode through native steps: by the kernel's adjoint where that has the cotangent, and else through XLA."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import PyTree

from dgnn.solver.native.arguments import MeshArrays, StepInputs
from dgnn.solver.native.entries import ADJOINT
from dgnn.support.errors import require

ByName = dict[str, jax.Array]


def _is_differentiated(marked: PyTree) -> bool:
    return any(leaf.perturbed for leaf in jax.tree.leaves(marked))


def differentiable_steps(
    inputs: StepInputs,
    mesh: MeshArrays,
    run: Callable[[StepInputs, MeshArrays, bool], ByName],
    pull_back: Callable[[StepInputs, MeshArrays, jax.Array], ByName],
    reference: Callable[[StepInputs], jax.Array],
) -> jax.Array:
    """The state after the steps.

    Args:
        inputs: what they depend on.
        mesh: what they are taken on.
        run: gives the state, and if its last argument is true also the tape.
        pull_back: gives the cotangents that `ADJOINT` names, from the tape. The inputs' state is then the cotangent.
        reference: the same steps in XLA.
    """

    def forward(marked: StepInputs, marked_mesh: MeshArrays) -> tuple[jax.Array, dict[str, PyTree]]:
        require(
            not _is_differentiated(marked_mesh),
            "The native kernel has no derivatives by its mesh's arrays. To move the nodes, use with_nodes.",
        )
        inputs, mesh = custom_vjp_primal_tree_values((marked, marked_mesh))
        if _is_differentiated([value for name, value in marked._asdict().items() if name not in ADJOINT.outputs]):
            result, pullback = jax.vjp(reference, inputs)
            return result, {"pullback": pullback}
        found = run(inputs, mesh, True)
        kept = inputs._replace(state=None, forcing=None)  # the tape holds all that the adjoint needs of these
        return found["state"], {"inputs": kept, "mesh": mesh, "tape": found["tape"]}

    def backward(saved: dict[str, PyTree], cotangent: jax.Array) -> tuple[StepInputs | None, None]:
        if isinstance(cotangent, SymbolicZero):
            return None, None
        if "pullback" in saved:
            return saved["pullback"](cotangent)[0]._replace(first=None), None
        found = pull_back(saved["inputs"]._replace(state=cotangent), saved["mesh"], saved["tape"])
        return StepInputs._make(found.get(name) for name in StepInputs._fields), None

    steps = jax.custom_vjp(lambda inputs, mesh: run(inputs, mesh, False)["state"])
    steps.defvjp(forward, backward, symbolic_zeros=True)
    return steps(inputs._replace(first=jnp.asarray(inputs.first)), mesh)
