"""The mesh that a config describes."""

import dataclasses
from functools import lru_cache
from pathlib import Path

from dgnn.config.artifacts import Settings, file_digest
from dgnn.config.schema import MeshConfig, name_from_key, without_defaults
from dgnn.mesh import AnyMesh, Mesh, UnstructuredMesh, read_mesh
from dgnn.mesh.unstructured import require_size
from dgnn.solver.boundaries import DEFAULT, boundary_names, matching_name
from dgnn.storage import Store
from dgnn.storage.grids import is_store
from dgnn.support import targets
from dgnn.support.errors import DgnnError, require


@lru_cache(maxsize=1)
def _from_file(path: Path, digest: str) -> UnstructuredMesh:
    """The flows of a training set all ask for one file."""
    if not is_store(path):
        return read_mesh(path)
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
        mesh = _from_file(path, file_digest(path))
    else:
        mesh = targets.build("mesh.generator", config.generator)
        require(isinstance(mesh, UnstructuredMesh), "mesh.generator._target_ must return a dgnn.UnstructuredMesh.")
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
        return {"file": file_digest(Path(config.file).expanduser()), "refine": config.refine, "scale": config.scale}
    return without_defaults(config)
