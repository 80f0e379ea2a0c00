"""One page for a run, or for all the jobs of a sweep on shared axes."""

from collections import defaultdict
from pathlib import Path

from dgnn.experiment.artifacts import digest, exclusive, file_digest, slug, tell
from dgnn.experiment.case import Case, path_of
from dgnn.experiment.config import Config, ReportConfig
from dgnn.experiment.inference import Inference
from dgnn.experiment.runs import plain_run
from dgnn.experiment.sweep_record import read_sweep
from dgnn.report import errors, flow
from dgnn.report.export import layout_by, own_layout
from dgnn.report.page import Page
from dgnn.report.run_page import write_run_report
from dgnn.storage import Store
from dgnn.support import jobs
from dgnn.support.errors import Diverged

SEED_KEYS = ("seed", "training.seed")


def _label(overrides: list[str], common: set[str]) -> str:
    own = [text for text in overrides if text not in common and text.partition("=")[0] not in SEED_KEYS]
    return " ".join(own) or "corrected"


def write_report(sweep: list[tuple[Config, list[str]]]) -> None:
    """Jobs that differ only in a seed form one group. Each equation gets its own part of the page."""
    if all(is_plain(config) for config, _ in sweep):
        for config, _ in sweep:
            _report_on_plain_run(config)
        return
    common = set.intersection(*(set(overrides) for _, overrides in sweep))
    parts: dict[str, dict[str, list[Inference]]] = defaultdict(lambda: defaultdict(list))
    options: dict[str, ReportConfig] = {}
    orders: dict[Inference, list[int]] = {}
    failures, made = [], []
    for config, overrides in sweep:
        try:
            inference = Inference(config)
            made.append(inference.corrected.make(devices=config.devices).name)
        except Diverged as failure:
            failures.append(f"{_label(overrides, common)}: {failure}")
            continue
        parts[inference.case.name][_label(overrides, common)].append(inference)
        orders[inference] = config.report.orders
        options.setdefault(inference.case.name, config.report)
    if not parts:
        raise Diverged(f"There is nothing to report. {failures[0]}")
    if not jobs.is_primary():
        return
    config = sweep[0][0]
    name = config.report.name or f"{'-'.join(parts) or 'sweep'}-{digest([made, vars(config.report)])}"
    page = Page(f"dgnn: {', '.join(parts)}", Path(config.output_dir).expanduser() / "reports" / slug(name))
    for text in failures:
        page.text(text)
    with jobs.alone(), exclusive(page.folder):
        for part, groups in parts.items():
            prefix = f"{part}-" * (len(parts) > 1)
            page.section(part, prefix)
            flow.add_opening(page, next(iter(groups.values()))[0])
            page.section(f"{part}: errors and cost", prefix)
            errors.add(page, groups, options[part], orders)
            page.section(f"{part}: the flow", prefix)
            flow.add(page, {label: members[0] for label, members in groups.items()}, options[part])
        tell("Wrote", page.write())


def is_plain(config: Config) -> bool:
    """A store, or an order with no model, asks for the report of one run as it is."""
    return bool(config.store or (config.order and not config.model)) and not config.sweep


def _report_on_plain_run(config: Config) -> None:
    path = path_of(config.store)
    if path is None:
        run = plain_run(Case(config), config.order or 0, config.t_end, config.dt, config.save_every)
        path = run.make(devices=config.devices)
    if jobs.is_primary():
        name = config.report.name or f"{slug(path.stem)[:50]}-{file_digest(path)[:8]}"
        with jobs.alone(), Store(path) as store:
            layout = own_layout(store) or layout_by(Case(config).solvers.at(store.basis.degree), store)
            write_run_report(store, layout, Path(config.output_dir).expanduser() / "reports" / slug(name))


def report_on(config: Config, in_sweep: bool = False) -> None:
    if is_plain(config):
        _report_on_plain_run(config)
    elif config.sweep:
        write_report(read_sweep(Path(config.sweep).expanduser(), config.trust_model))
    elif not in_sweep:
        write_report([(config, [])])
    else:  # the page comes once, after the last job
        inference = Inference(config)
        inference.errors(inference.corrected.make(devices=config.devices))
