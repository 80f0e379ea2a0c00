"""The mesh that a config describes."""

import dataclasses
from functools import lru_cache
from pathlib import Path

from dgnn.config.artifacts import Settings, digest, file_digest
from dgnn.config.schema import MeshConfig, name_from_key, without_defaults
from dgnn.mesh import AnyMesh, Mesh, UnstructuredMesh, curve_walls, read_mesh
from dgnn.mesh.readers.openfoam_files import mesh_files
from dgnn.mesh.unstructured import require_size
from dgnn.solver.boundaries import DEFAULT, boundary_names, matching_name
from dgnn.storage import Store
from dgnn.storage.grids import is_store
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require


def _contents(path: Path) -> str:
    """A hash of the file, or of the files that hold an OpenFOAM case's mesh."""
    files = mesh_files(path)
    return digest(list(map(file_digest, files.values()))) if files else file_digest(path)


@lru_cache(maxsize=1)
def _from_file(path: Path, contents: str, curve: tuple[str, ...], corner_angle: float) -> UnstructuredMesh:
    """The flows of a training set all ask for one file."""
    if path.is_dir() or not is_store(path):
        return curve_walls(read_mesh(path), curve, corner_angle) if curve else read_mesh(path)
    require(
        not curve, f"mesh.curve needs a mesh's own vertices, and {path} is a store. Give the mesh file, or drop it."
    )
    with Store(path) as store:
        if store.mesh is None:
            raise DgnnError(f"{path} is a store of a box, and carries no mesh. Set mesh.elements and mesh.bounds.")
        return store.mesh


def _box(config: MeshConfig) -> Mesh:
    box = Mesh(config.elements, config.bounds, targets.function_from("mesh.mapping", config.mapping))
    if (config.refine, config.scale) == (0, 1):
        return box
    require(box.mapping is None or config.scale == 1, "mesh.scale does not apply to a mapping. Change mesh.bounds.")
    require_size(box.size * 2.0 ** (box.dim * min(config.refine, 100)), 0, f"mesh.refine={config.refine}", "Lower it.")
    elements = [count * 2**config.refine for count in box.elements]
    return dataclasses.replace(
        box, elements=elements, bounds=[[config.scale * end for end in side] for side in box.bounds]
    )


def build_mesh(config: MeshConfig) -> AnyMesh:
    if not (config.file or config.generator):
        return _box(config)
    require(config.mapping is None, "mesh.mapping bends a box, and this mesh is none. Use mesh=box.")
    if config.file:
        path = Path(config.file).expanduser()
        mesh = _from_file(path, _contents(path), tuple(config.curve), config.corner_angle)
    else:
        mesh = targets.build("mesh.generator", config.generator)
        require(isinstance(mesh, UnstructuredMesh), "mesh.generator._target_ must return a dgnn.UnstructuredMesh.")
        mesh = curve_walls(mesh, config.curve, config.corner_angle) if config.curve else mesh
    return mesh.scaled(config.scale).refined(config.refine)


def named_on(config: MeshConfig, keys: list[str]) -> list[str]:
    """Those of the `keys` of conditions that name a boundary of this mesh, or that are the default."""
    names = boundary_names(build_mesh(config))

    def is_there(key: str) -> bool:
        try:
            return key.casefold() == DEFAULT or bool(matching_name(name_from_key(key), names))
        except DgnnError:
            return False

    return list(filter(is_there, keys))


def mesh_settings(config: MeshConfig) -> Settings:
    """A file counts by its contents, wherever it lies."""
    if config.file:
        curving = {"curve": list(config.curve), "corner_angle": config.corner_angle} if config.curve else {}
        contents = _contents(Path(config.file).expanduser())
        return {"file": contents, "refine": config.refine, "scale": config.scale} | curving
    return without_defaults(config)
