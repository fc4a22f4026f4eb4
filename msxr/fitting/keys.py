"""Hashes of rows of data, from which a fit's source is named and its draws are seeded."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msxr.builders import long_format


def row_keys(*columns: np.ndarray) -> np.ndarray:
    """A hash of each row of columns of numbers or hashes. Their sum ignores the rows' order."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for values in columns:
        if values.dtype != np.uint64:
            values = (values.astype(float) + 0.0).view(np.uint64)
        keys = pd.util.hash_array(keys + pd.util.hash_array(values))
    return keys


def label_keys(labels: pd.Series) -> np.ndarray:
    """A hash of each label, whatever type holds it."""
    codes, found = pd.factorize(labels)
    values = long_format.plain(pd.Index(found))
    if values.dtype.kind in "fiub":
        return row_keys(values)[codes]
    return pd.util.hash_array(values.astype(str).astype(object), categorize=False)[codes]
