"""A correction for any mesh, any units and any subsonic flow. docs/reference/networks.md describes it."""

from dgnn.correction.general.correction import GeneralCorrection
from dgnn.correction.general.network import General, GeneralV2

__all__ = ["General", "GeneralCorrection", "GeneralV2"]
