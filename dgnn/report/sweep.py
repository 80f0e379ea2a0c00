"""One page for a run, or for all the jobs of a sweep on shared axes."""

from collections import defaultdict
from pathlib import Path

from dgnn.experiment.artifacts import digest, exclusive, slug, tell
from dgnn.experiment.config import Config, ReportConfig
from dgnn.experiment.inference import Inference
from dgnn.experiment.sweep_record import read_sweep
from dgnn.report import errors, flow
from dgnn.report.page import Page
from dgnn.support import jobs
from dgnn.support.errors import Diverged

SEED_KEYS = ("seed", "training.seed")


def _label(overrides: list[str], common: set[str]) -> str:
    own = [text for text in overrides if text not in common and text.partition("=")[0] not in SEED_KEYS]
    return " ".join(own) or "corrected"


def write_report(sweep: list[tuple[Config, list[str]]]) -> None:
    """Jobs that differ only in a seed form one group. Each equation gets its own part of the page."""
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
            page.section(f"{part}: errors and cost", prefix)
            errors.add(page, groups, options[part], orders)
            page.section(f"{part}: the flow", prefix)
            flow.add(page, {label: members[0] for label, members in groups.items()}, options[part])
        tell("Wrote", page.write())


def report_on(config: Config, in_sweep: bool = False) -> None:
    if config.sweep:
        write_report(read_sweep(Path(config.sweep).expanduser(), config.trust_model))
    elif not in_sweep:
        write_report([(config, [])])
    else:  # the page comes once, after the last job
        inference = Inference(config)
        inference.errors(inference.corrected.make(devices=config.devices))
