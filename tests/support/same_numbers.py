"""Comparing stored results with new ones."""

import numpy as np
import pandas as pd


def assert_same_numbers(stored, again):
    """Each column within 1e-9 of its largest value, since a phase passes through zero."""
    for name in stored:
        numeric = stored[name].dtype == np.float64
        scale = np.nan_to_num(stored[name].abs().max()) if numeric else 0
        pd.testing.assert_series_equal(stored[name], again[name], rtol=1e-9, atol=1e-9 * scale)
