"""Fitting clock models to a record. docs/methods/fitting.md gives the method."""

__all__: list[str] = []
