"""Figures, and the page that holds them."""

from dgnn.report.figures import Panel, Series, curves, images
from dgnn.report.page import Page, combine

__all__ = ["Page", "Panel", "Series", "combine", "curves", "images"]
