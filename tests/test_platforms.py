"""Other machines. None of them is here, so each test says what stands in for it."""

import errno
import shutil
import subprocess
from pathlib import Path

import jax
import pytest
from conftest import finish, start
from helpers import SMALL_FLOW, gas_solver, only

from dgnn import DgnnError, Mesh
from dgnn.solver.native.compiler import HEADERS
from dgnn.support import console, files


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock(dgnn, tmp_path, number):
    """`flock` is made to fail. A killed job's lock file lies there already."""
    (tmp_path / ".a.h5.lock").touch()
    prelude = f"import fcntl, signal\ndef no(*_): raise OSError({number}, 'no')\nfcntl.flock = no\nsignal.alarm(100)"
    assert "Wrote a.h5" in finish(start("simulate", "t_end=0.02", "out=a.h5", cwd=tmp_path, prelude=prelude))


def test_jobs_share_a_folder_when_the_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DGNN_CACHE_DIR", str(tmp_path / "file/cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert files.cache_folder("cores") == files.cache_folder("cores")
    files.cache_folder("cores").parent.chmod(0o777)  # now anyone could plant a kernel there
    assert files.cache_folder("cores") != files.cache_folder("cores")


@pytest.mark.parametrize(
    "membership, limits",
    [
        (
            "0::/job/step/task",
            {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": "5000"},
        ),
        (
            "3:cpu,cpuacct:/job/task\n2:memory:/job/task",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "5000",
            },
        ),
    ],
)
def test_limits_of_enclosing_cgroups_count(tmp_path, monkeypatch, membership, limits):
    """A folder stands in for the cgroup tree."""
    from dgnn.support import machine

    for name, text in (limits | {"membership": membership}).items():
        files.write_text(tmp_path / name, text)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    assert (machine.core_quota(), machine.free_memory(), gas_solver().kernel.mesh_arrays.sizes[0]) == (3, 5000, 3)


def test_the_kernels_scratch_is_not_kept_per_thread(tmp_path):
    """Eight live threads call in turn, as those of XLA's pool may."""
    (tmp_path / "a.cpp").write_text("""
        #include <thread>
        #include <set>
        #include "team.h"
        int main() {
          XLA_FFI_CallFrame frame{};
          std::set<char*> arrays;
          std::atomic<int> turn{0};
          std::thread threads[8];
          for (int i = 0; i < 8; i++) threads[i] = std::thread([&, i] {
            while (turn != i) sched_yield();
            handle(&frame, [&](const Call&) { arrays.insert(scratch<char, Slot{}>(100)); });
            for (turn++; turn != 8;) sched_yield();
          });
          for (auto& thread : threads) thread.join();
          return arrays.size();
        }""")
    includes = [f"-I{HEADERS}", f"-I{jax.ffi.include_dir()}"]
    subprocess.run(["c++", "-std=c++17", "-pthread", *includes, "a.cpp"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 1


def test_slurm_without_srun_is_a_clear_error(tmp_path):
    command = ["simulate", *SMALL_FLOW, "devices=2", "distributed.processes=2"]
    assert "srun" in finish(start(*command, cwd=tmp_path, SLURM_JOB_ID="7"), 1)


def test_under_srun_a_process_takes_all_its_devices(tmp_path):
    """Its variables stand in for srun, and the call that would join the others only prints."""
    srun = {"JOB_ID": "7", "STEP_NODELIST": "localhost", "NTASKS": "2", "PROCID": "1", "LOCALID": "1"}
    prelude = "import jax, os\njax.distributed.initialize = lambda *a: (print(a, flush=True), os._exit(0))"
    command = ["simulate", *SMALL_FLOW, "devices=4", "distributed.processes=2"]
    variables = {f"SLURM_{name}": value for name, value in srun.items()}
    assert "[2, 3]" in finish(start(*command, cwd=tmp_path, prelude=prelude, **variables))


def test_the_square_root_builds_with_a_compiler_that_has_only_the_elementwise_builtin(tmp_path):
    """Macros stand in for clang 22 on AVX2. Any clang that is installed is tried as it is."""
    (tmp_path / "a.cpp").write_text('using Real = double;\n#include "simd.h"\nVec root(Vec a) { return vsqrt(a); }')
    stand_in = ["-D__builtin_ia32_sqrtpd256(a)=gone", "-D__builtin_elementwise_sqrt(a)=a"]
    (tmp_path / "has.h").write_text(
        "#include <cmath>\n#undef __has_builtin\n#define __has_builtin(name) 1\n#define __AVX__ 1"
    )
    commands = [["c++", *stand_in, "-include", "has.h"]]
    commands += [[clang, "-mavx2"] for clang in filter(shutil.which, ["clang++", "clang++-22"])]
    for command in commands:
        subprocess.run(
            [*command, "-w", "-std=c++17", "-fsyntax-only", f"-I{HEADERS}", "a.cpp"], cwd=tmp_path, check=True
        )


WINDOWS = """
import fcntl, os, sys, filelock, psutil, jax
def fsync(file):
    if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(9, "Bad file descriptor")
os.fsync, sys.modules["resource"] = fsync, None
del os.sched_getaffinity, os.sched_setaffinity
import dgnn.stages.bench
"""


def test_the_xla_path_needs_nothing_that_windows_lacks(tmp_path):
    """Linux stands in, without `resource` and affinities, with Windows' `fsync` and a narrow code page."""
    command = ["simulate", *SMALL_FLOW, "t_end=0.01", "backend=xla", "out=結果.h5"]
    assert "Wrote" in finish(start(*command, cwd=tmp_path, prelude=WINDOWS, PYTHONIOENCODING="ascii"))


def test_a_sweep_under_the_home_folder(dgnn, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    dgnn("simulate", "-m", "t_end=0.02", "output_dir=~/res")
    assert only(tmp_path, "home/res/sweeps/*/0/job.json") and not Path("~").exists()


def test_a_mirroring_mapping_is_named():
    from dgnn import Basis
    from dgnn.mesh import Geometry

    with pytest.raises(DgnnError, match="left-handed"):
        Geometry(Mesh([2, 2], [[0, 1]] * 2, lambda x, bounds: x[::-1]), Basis(2)).weights  # noqa: B018


def test_the_time_left_leaves_compilation_out(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(console.time, "monotonic", lambda: now[0])
    with console.progress("work", 100) as update:
        for now[0], done in ((0, 0), (600, 1), (620, 21)):
            update(done, "")
    assert [line.split()[-2] for line in capsys.readouterr().out.splitlines()[1:]] == ["0:01:19"]
