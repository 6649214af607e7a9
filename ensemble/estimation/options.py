"""Checking the options of the built-in algorithms and laws."""

import math
import numbers

from ensemble.errors import InputError


def option(name: str, value: float, least: float, most: float = math.inf) -> float:
    """The value of an option, if it is a finite number in its range."""
    if isinstance(value, numbers.Real) and least <= value <= most and math.isfinite(value):
        return float(value)
    allowed = f"from {least:g} to {most:g}" if most < math.inf else f"of {least:g} or more"
    raise InputError(f"{name} is {value!r}. Give a number {allowed}.")
