"""Fitting clock models to a record. docs/how-to/twin.md gives the method."""

__all__: list[str] = []
