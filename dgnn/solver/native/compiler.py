"""Compiles a kernel on first use and caches it by source, compiler, CPU and jaxlib version."""

import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import jaxlib

from dgnn.support.compiling import NOTICE
from dgnn.support.files import atomic_path, cache_folder
from dgnn.support.locks import lock_at

log = logging.getLogger(__name__)
HEADERS = Path(__file__).parent / "cpp"
FLAGS = (
    "-std=c++17 -O2 -fPIC -shared -pthread -fvisibility=hidden -fno-math-errno -fno-trapping-math "
    "-fno-signed-zeros -ffp-contract=fast"
)


class NativeUnavailable(Exception):
    """The reason, on its first line, why this problem or machine has no native kernel."""


def cpu_description() -> dict[str, str]:
    """The processor's model and instruction sets, where the system tells them."""
    info = Path("/proc/cpuinfo")
    first = info.read_text().split("\n\n")[0].splitlines() if info.exists() else []
    fields = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in first)}
    kept = ("model name", "cpu family", "model", "flags", "Features", "CPU part")
    return {"machine": platform.machine()} | {key: fields[key] for key in kept if key in fields}


def machine_tag() -> str:
    return hashlib.sha256(repr(cpu_description()).encode()).hexdigest()[:12]


def _compile_command() -> list[str]:
    if sys.platform == "win32":
        raise NativeUnavailable("the native kernel needs Linux or macOS; on Windows, WSL gives it")
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++", "c++"]
    for name in names:
        program, *options = shlex.split(name)
        if path := shutil.which(program):
            target = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
            own = shlex.split(os.environ.get("DGNN_CXXFLAGS", ""))
            # No later flag can undo -w, so it is left out for whoever asks for warnings.
            quiet = [] if "-Wall" in own else ["-w"]
            return [path, *options, *FLAGS.split(), *quiet, target, *own]
    raise NativeUnavailable(f"no C++ compiler was found (tried {', '.join(names)}); install g++ or set CXX")


@cache
def load(source: str, more_headers: Path | None = None) -> tuple[str, ctypes.CDLL]:
    """Build `source`, register its `dgnn_handler` with XLA, and return the call's name and the library."""
    folders = [HEADERS, more_headers] if more_headers else [HEADERS]
    command = _compile_command()
    compiler = os.stat(command[0])
    headers = [path.read_bytes() for folder in folders for path in sorted(folder.glob("*.h"))]
    identity = [source, headers, command, compiler.st_size, compiler.st_mtime, machine_tag()]
    name = "dgnn_" + hashlib.sha256(repr([identity, jaxlib.__version__]).encode()).hexdigest()[:20]
    path = cache_folder("kernels") / f"{name}.so"
    with lock_at(path.with_suffix(".lock")):
        if not _is_whole(path):
            log.info(NOTICE, _label(source))
            _build(source, [*command, *(f"-I{folder}" for folder in folders)], path)
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise NativeUnavailable(f"{error}; set DGNN_CACHE_DIR to a folder that allows executables") from None
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.dgnn_handler), platform="cpu")
    return name, library


def _label(source: str) -> str:
    """By the header of its handler, which it includes last."""
    header = source.rpartition("#include")[2]
    is_network = any(word in header for word in ("general", "forcing", "corrected", "guarded", "resnet"))
    subject = "the network" if is_network else "the time steps"
    return f"the native kernel for {'the gradient of ' * ('adjoint' in header)}{subject}"


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _is_whole(path: Path) -> bool:
    """Loading a truncated library would crash the process, so its checksum is kept beside it."""
    record = path.with_suffix(".sha256")
    return path.exists() and record.exists() and record.read_text() == _checksum(path)


def _build(source: str, command: list[str], path: Path) -> None:
    source_path = path.with_suffix(".cpp")
    source_path.write_text(source)
    with atomic_path(path) as output:
        arguments = ["-isystem", jax.ffi.include_dir(), str(source_path), "-o", str(output)]
        # In a session of its own, the compiler outlives a Ctrl-C, which would pass for a failed build.
        result = subprocess.run([*command, *arguments], capture_output=True, text=True, start_new_session=True)
        if result.returncode:
            raise NativeUnavailable(
                f"{command[0]} could not compile {source_path}; set CXX to a C++17 compiler\n" + result.stderr[:2000]
            )
    path.with_suffix(".sha256").write_text(_checksum(path))
