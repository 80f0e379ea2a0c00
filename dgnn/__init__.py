"""A differentiable DGSEM solver with neural corrections trained through it.

The names below load on first use, so importing the package does not import JAX.
"""

# ruff: noqa: E402
import os
import sys

# `python -m dgnn` puts the current folder first on the path, and that folder may be a stranger's.
_AS_COMMAND = sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in ("dgnn", "-mdgnn")
if _AS_COMMAND and not sys.flags.safe_path and sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(__file__)):
    del sys.path[0]

from dgnn._released import keep_released_names
from dgnn.support.lazy import lazy_names
from dgnn.support.version import __version__ as __version__

_PUBLIC = {
    "support.errors": ["DgnnError", "Diverged", "NotConverged"],
    "basis": ["Basis", "project"],
    "mesh": ["Mesh", "UnstructuredMesh", "curve_walls", "read_mesh"],
    "physics.condition": ["Condition", "Dirichlet", "Periodic"],
    "physics.gas_conditions": ["FarField", "Inflow", "Jet", "Outflow", "Slip", "TotalInflow", "Wall"],
    "physics.formula": ["Formula"],
    "physics": ["Burgers", "Equation", "Euler", "NavierStokes", "Problem", "SutherlandGas", "problems"],
    "solver": ["PolynomialForcing", "Scheme", "Solver"],
    "solver.mesh_motion": ["MeshMotion"],
    "_released.trajectory": ["trajectory"],
    "correction": [
        "BlendCorrection",
        "NeuralCorrection",
        "CorrectedSolver",
        "ElementwiseCorrection",
        "Guard",
        "StencilCorrection",
        "SymmetricCorrection",
    ],
    "storage": ["Store"],
    "integrate.callbacks": ["Callback", "Progress"],
    "integrate.history": ["Forces", "Probes"],
    "integrate.averaging": ["Statistics"],
    "integrate.step_sizes": ["StepSizes"],
    "integrate.rollout": ["rollout"],
    "integrate.solve": ["solve"],
    "integrate.reference": ["reference"],
    "integrate.loads": ["loads"],
    "analysis.loads": ["Loads", "WallLoads"],
    "integrate.steady.state": ["steady"],
    "integrate.steady.continuation": ["SteadyStep"],
    "integrate.trajectory": ["Trajectory"],
    "learning.model": ["Model"],
    "learning.evaluation": ["Comparison", "Evaluation", "evaluate"],
    "learning.state_loss": ["StateLoss"],
    "learning.losses": ["ForceLoss", "MeanLoss", "SpectrumLoss"],
    "learning.weighted_loss": ["WeightedLoss"],
    "learning": ["Epoch", "Flow", "Recipe", "fit", "load_model", "train", "with_coarse_copies"],
}
__all__ = sorted(name for names in _PUBLIC.values() for name in names)
__getattr__ = lazy_names(__name__, _PUBLIC)

keep_released_names()
