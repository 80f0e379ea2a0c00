"""`dgnn report`: one page for a run, or for all the jobs of a sweep on shared axes."""

from collections import defaultdict
from pathlib import Path

from dgnn import jobs
from dgnn.errors import Diverged
from dgnn.report import Page
from dgnn.stages import report_errors, report_flow
from dgnn.stages.artifacts import digest, exclusive, slug, tell
from dgnn.stages.config import Config
from dgnn.stages.infer import Inference
from dgnn.stages.settings import read_sweep

SEED_KEYS = ("seed", "training.seed")


def _label(overrides: list[str], common: set[str]) -> str:
    own = [text for text in overrides if text not in common and text.partition("=")[0] not in SEED_KEYS]
    return " ".join(own) or "corrected"


def write_report(sweep: list[tuple[Config, list[str]]]) -> None:
    """Jobs that differ only in a seed form one group. Each equation gets its own part of the page."""
    common = set.intersection(*(set(overrides) for _, overrides in sweep))
    parts: dict[str, dict[str, list[Inference]]] = defaultdict(lambda: defaultdict(list))
    failures, made = [], []
    for config, overrides in sweep:
        try:
            inference = Inference(config)
            made.append(inference.corrected.make(devices=config.devices).name)
        except Diverged as failure:
            failures.append(f"{_label(overrides, common)}: {failure}")
            continue
        parts[inference.case.name][_label(overrides, common)].append(inference)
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
            report_errors.add(page, groups)
            page.section(f"{part}: the flow", prefix)
            report_flow.add(page, {label: members[0] for label, members in groups.items()})
        tell("Wrote", page.write())


def main(config: Config, in_sweep: bool = False) -> None:
    if config.sweep:
        write_report(read_sweep(Path(config.sweep).expanduser()))
    elif not in_sweep:
        write_report([(config, [])])
    else:  # the page comes once, after the last job
        inference = Inference(config)
        inference.errors(inference.corrected.make(devices=config.devices))
