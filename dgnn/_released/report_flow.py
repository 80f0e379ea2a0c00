"""`dgnn.stages.report_flow` of release 0.1, which read the report's settings from the first case."""

from dgnn.report import Page, flow
from dgnn.workflows.inference import Inference


def add(page: Page, models: dict[str, Inference]) -> None:
    flow.add(page, models, next(iter(models.values())).case._config.report)
