"""Former names of `msxr.bridge.timing_rule`."""

from msxr.bridge.timing_rule import SMALLEST_SHARE as SMALL_PART
from msxr.bridge.timing_rule import TOLERANCE as WELL_OFF
from msxr.bridge.timing_rule import Comparison

__all__ = ["SMALL_PART", "WELL_OFF", "Comparison"]
