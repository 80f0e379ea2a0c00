"""`dgnn.stages.report_errors` of release 0.1, which read the report's settings from each case."""

from dgnn.report import Page, errors
from dgnn.workflows.inference import Inference


def _orders(groups: errors.Groups) -> dict[Inference, list[int]]:
    return {member: member.case._config.report.orders for members in groups.values() for member in members}


def results(groups: errors.Groups) -> tuple[list[errors.Result], list[errors.Result]]:
    return errors.results(groups, _orders(groups))


def add(page: Page, groups: errors.Groups) -> None:
    errors.add(page, groups, next(iter(groups.values()))[0].case._config.report, _orders(groups))
