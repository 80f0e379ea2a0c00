"""Each kind of kernel, built with the flags that users get. The other tests build theirs with -Og, to save time."""

import os

import pytest
import test_correction
import test_general
import test_native
import test_parallel
import test_shocks
import test_time_schemes
from conftest import ROOT, finish, start
from helpers import read, relative

from dgnn.correction import ResNet

# A comparison with XLA, and the handlers and switches that it must have built.
# Plain steps and their adjoints are built so in test_native.py and test_boundaries.py too.
KINDS = {
    "float32": (test_native.test_float32_stays_float32, {"forward.h"}),
    "local steps": (
        test_time_schemes.test_local_steps_in_the_kernel_conserve_and_equal_xla_with_their_adjoint,
        {"forward.h", "adjoint.h", "PAIRED"},
    ),
    "shocks": (
        lambda: test_shocks.test_the_kernel_and_its_adjoint_equal_xla("curved"),
        {"forward.h", "adjoint.h", "BLENDS", "LIMITS"},
    ),
    "hexahedra in parts": (test_parallel.test_hexahedra_in_four_parts_give_the_same_states, {"stage.h"}),
    "adjoint in parts": (
        test_parallel.test_an_unstructured_mesh_in_parts_gives_the_same_states_and_gradients,
        {"stage.h", "stage_adjoint.h"},
    ),
    "symmetric network": (
        lambda: test_correction.test_native_network_equals_xla_and_fuses((3, 5), 3),
        {"forcing.h", "forcing_adjoint.h", "corrected.h"},
    ),
    "guard": (test_correction.test_the_fused_guard_equals_xlas, {"guarded.h"}),
    "resnet": (lambda: test_correction.test_native_resnet_equals_xla(ResNet(64, 2, 1, 20), (3, 5)), {"resnet.h"}),
    "general network": (
        lambda: test_general.test_the_kernel_and_its_adjoint_equal_xla(test_general.sliding, 2, test_general.SECOND),
        {"general_forcing.h", "general_adjoint.h", "general_steps.h", "FORCED", "FORCING_TERMS"},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_kernel_equals_xla_at_the_shipped_flags(kind, optimised):
    compare, expected = KINDS[kind]
    compare()
    assert expected <= optimised


def test_no_kind_of_kernel_is_left_out():
    handlers = {path.name for path in (ROOT / "dgnn").rglob("*.h") if "dgnn_handler" in path.read_text()}
    covered = set().union(*(expected for _, expected in KINDS.values()))
    assert len(handlers) > 10 and handlers - covered == {"peak.h"}  # which only times the processor


def test_xla_gives_the_same_flow_with_all_its_optimisation(dgnn, tmp_path):
    run = ["simulate", "equation=cavity", "mesh.elements=[3,3]", "order=2", "t_end=0.05"]
    flags = os.environ.get("XLA_FLAGS", "").replace("--xla_cpu_use_fusion_emitters=false", "").strip()
    shipped = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": flags}
    process = start(*run, "backend=xla", "out=xla.h5", cwd=tmp_path, **shipped)
    dgnn(*run, "out=native.h5")
    finish(process)
    assert relative(read("xla.h5")[-1, 1:3], read("native.h5")[-1, 1:3]) < 1e-9
