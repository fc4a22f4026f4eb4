"""How far a last class such as 85+ reaches, for results whose labels depend on it."""

from __future__ import annotations

import math
from dataclasses import replace

from msxr.bridge.apply import apply
from msxr.kernels.last_class import overhang
from msxr.table.chain import Chain


def last_exit(chain: Chain) -> float:
    """The age at which the last life in such a class ends; -inf if the table has none.

    A lazy table with ``ax`` is computed.
    """
    if not chain.has_last_class:
        return -math.inf
    own = slice(chain.given)
    plain = replace(chain, age=chain.age[own], width=chain.width[own], unrolled=False)
    return float(apply(plain.unwarned(), overhang, {}).max())
