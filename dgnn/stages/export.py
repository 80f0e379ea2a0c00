"""`dgnn export`: a store as a ParaView time series and an animation."""

from pathlib import Path

from dgnn.config.artifacts import file_digest, slug
from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config
from dgnn.report.export import export, layout_by, own_layout
from dgnn.storage import Store


def main(config: Config) -> None:
    source = path_of(config.store or (None if config.model else config.initial_state))
    if source is None:
        from dgnn.workflows.inference import Inference  # Flax is slow to import

        source = Inference(config).corrected.make()
    default = Path(config.output_dir).expanduser() / "export" / f"{slug(source.stem)}-{file_digest(source)[:8]}"
    with Store(source) as store:
        layout = own_layout(store) or layout_by(Case(config).solvers.at(store.basis.degree), store)
        export(store, layout, path_of(config.out) or default, overwrite=config.overwrite or not config.out)
