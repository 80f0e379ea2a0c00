"""The CPU kernel: pointwise physics printed as C++, spliced into the sweeps under `cpp/`."""

from dgnn.solver.native.compiler import NativeUnavailable
from dgnn.solver.native.kernel import Kernel

__all__ = ["Kernel", "NativeUnavailable"]
