"""The former home of `check_number`, which is now in `flows`."""

from msxr.actuarial.flows import check_number

__all__ = ["check_number"]
