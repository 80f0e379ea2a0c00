"""Snapshot stores, and users' input files."""

from dgnn.storage.store import Store
from dgnn.storage.writer import StoreWriter

__all__ = ["Store", "StoreWriter"]
