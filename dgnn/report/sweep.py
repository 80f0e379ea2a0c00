"""One page for a run, or for all the jobs of a sweep on shared axes."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from dgnn.config.artifacts import digest, exclusive, file_digest, slug, tell
from dgnn.config.case import Case, path_of
from dgnn.config.schema import Config, ReportConfig
from dgnn.config.sweep_record import read_sweep
from dgnn.report import errors, flow
from dgnn.report.errors import SEED_KEYS
from dgnn.report.export import layout_by
from dgnn.report.held_out import add_held_out
from dgnn.report.labels import labels
from dgnn.report.page import Page
from dgnn.report.plain_sweep import layout_for, write_plain_sweep
from dgnn.report.run_page import add_picture, case_line, write_run_report
from dgnn.report.turbulence import add_statistics
from dgnn.storage import Store
from dgnn.support import jobs
from dgnn.support.errors import DgnnError, Diverged
from dgnn.workflows.inference import Inference
from dgnn.workflows.runs import plain_run


def _folder(config: Config, default: str) -> Path:
    return Path(config.output_dir).expanduser() / "reports" / slug(config.report.name or default)


def _add_opening(page: Page, groups: errors.Groups) -> str:
    """Of several jobs, the verdict speaks for all, and the pictures show the first. Returns a note on its seed."""
    label, members = next(iter(groups.items()))
    first = members[0]
    if len(groups) == len(members) == 1:
        flow.add_opening(page, first)
        return ""
    seed = f", with seed {first.case.record['seed']}" * (len(members) > 1)
    with Store(first.corrected.make()) as store:
        page.verdict(errors.verdict(groups))
        page.text(f"The first job, {label}{seed}: {case_line(store)}")
        layout = layout_by(first.case.solvers.at(first.low), store)
        add_picture(page, store, layout, "Its corrected flow")
        add_statistics(page, store, layout.geometry)
    return seed


def write_report(sweep: list[tuple[Config, list[str]]]) -> None:
    """Jobs that differ only in a seed form one group. Each equation gets its own part of the page."""
    if all(is_plain(config) for config, _ in sweep):
        _report_on_plain_runs(sweep)
        return
    names = [label or "corrected" for label in labels([overrides for _, overrides in sweep], SEED_KEYS)]
    parts: dict[str, dict[str, list[Inference]]] = defaultdict(lambda: defaultdict(list))
    options: dict[str, ReportConfig] = {}
    orders: dict[Inference, list[int]] = {}
    failures, made = [], []
    for (config, _), label in zip(sweep, names):
        try:
            inference = Inference(config)
            made.append(inference.corrected.make(devices=config.devices).name)
        except Diverged as failure:
            failures.append(f"{label}: {failure}")
            continue
        parts[inference.case.name][label].append(inference)
        orders[inference] = config.report.orders
        options.setdefault(inference.case.name, config.report)
    if not parts:
        raise Diverged(f"There is nothing to report. {failures[0]}")
    if not jobs.is_primary():
        return
    config = sweep[0][0]
    folder = _folder(config, f"{'-'.join(parts) or 'sweep'}-{digest([made, vars(config.report)])}")
    page = Page(f"dgnn: {', '.join(parts)}", folder)
    for text in failures:
        page.text(text)
    with jobs.alone(), exclusive(page.folder):
        for part, groups in parts.items():
            prefix = f"{part}-" * (len(parts) > 1)
            page.section(part, prefix)
            seed = _add_opening(page, groups)
            add_held_out(page, groups, f"{part}: held-out flows", prefix)
            page.section(f"{part}: errors and cost", prefix)
            errors.add(page, groups, options[part], orders)
            page.section(f"{part}: the flow{seed}", prefix)
            flow.add(page, {label: members[0] for label, members in groups.items()}, options[part])
        tell("Wrote", page.write())


def is_plain(config: Config) -> bool:
    """A store, or an order with no model, asks for the report of one run as it is."""
    return bool(config.store or (config.order and not config.model)) and not config.sweep


def _plain_store(config: Config) -> Path:
    """The store that the config names, or that its run wrote. It is made if it is lacking."""
    if path := path_of(config.store):
        return path
    run = plain_run(Case(config), config.order or 0, config.t_end, config.dt, config.save_every)
    if out := path_of(config.out):
        with suppress(DgnnError), Store(out) as store:
            if store.attributes.get("key") == digest(run.settings):
                return out
    return run.make(devices=config.devices)


def _report_on_plain_runs(sweep: list[tuple[Config, list[str]]]) -> None:
    paths, first = [_plain_store(config) for config, _ in sweep], sweep[0][0]
    if not jobs.is_primary():
        return
    with jobs.alone():
        if len(sweep) > 1:
            names = labels([overrides for _, overrides in sweep])
            runs = {name or path.name: (path, config) for name, path, (config, _) in zip(names, paths, sweep)}
            write_plain_sweep(runs, _folder(first, f"sweep-{digest([names, list(map(file_digest, paths))])}"))
            return
        with Store(paths[0]) as store:
            folder = _folder(first, f"{slug(paths[0].stem)[:50]}-{file_digest(paths[0])[:8]}")
            write_run_report(store, layout_for(store, first), folder)


def report_on(config: Config, in_sweep: bool = False) -> None:
    if config.sweep:
        write_report(read_sweep(Path(config.sweep).expanduser(), config.trust_model))
    elif not in_sweep:
        write_report([(config, [])])
    elif is_plain(config):  # in a sweep the page comes once, after the last job
        _plain_store(config)
    else:
        inference = Inference(config)
        inference.errors(inference.corrected.make(devices=config.devices))
