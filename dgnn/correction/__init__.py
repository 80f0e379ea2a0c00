"""Flax networks, their stencils, and the corrected step."""

from dgnn.correction.base import Correction, Memory, Samples, as_correction
from dgnn.correction.blend import Blend, BlendCorrection
from dgnn.correction.build import build_correction, spec_of
from dgnn.correction.cnn import CNN
from dgnn.correction.elementwise import Elementwise, ElementwiseCorrection
from dgnn.correction.general import General, GeneralCorrection, GeneralV2
from dgnn.correction.graph import GraphNetwork
from dgnn.correction.guard import Guard
from dgnn.correction.mesh_context import Context
from dgnn.correction.networks import MLP, Gated, ResNet
from dgnn.correction.neural import NeuralCorrection
from dgnn.correction.stencil import StencilCorrection
from dgnn.correction.step import CorrectedSolver
from dgnn.correction.symmetric import Symmetric, SymmetricCorrection

__all__ = [
    "MLP",
    "CNN",
    "GraphNetwork",
    "Context",
    "NeuralCorrection",
    "spec_of",
    "Blend",
    "BlendCorrection",
    "CorrectedSolver",
    "Correction",
    "Elementwise",
    "ElementwiseCorrection",
    "Gated",
    "General",
    "GeneralCorrection",
    "GeneralV2",
    "Guard",
    "Memory",
    "ResNet",
    "Samples",
    "StencilCorrection",
    "Symmetric",
    "SymmetricCorrection",
    "as_correction",
    "build_correction",
]
