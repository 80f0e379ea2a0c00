"""`dgnn mesh`: a mesh's size, quality and boundaries, and a picture of it."""

from pathlib import Path

from dgnn.config.artifacts import digest, slug
from dgnn.config.case import path_of
from dgnn.config.meshes import build_mesh, mesh_settings
from dgnn.config.schema import Config
from dgnn.report.mesh_summary import describe_mesh
from dgnn.support.errors import require


def main(config: Config) -> None:
    out = path_of(config.out)
    require(
        out is None or not out.exists() or (config.overwrite and out.is_file()),
        f"out={out} exists already. Choose another name, or add overwrite=true.",
    )
    name = Path(config.mesh.file).stem if config.mesh.file else str(config.equation.get("name"))
    picture = Path(config.output_dir).expanduser() / "meshes" / f"{slug(name)}-{digest(mesh_settings(config.mesh))}.png"
    describe_mesh(build_mesh(config.mesh), picture, out)
