"""How the rows of `service` are shown, at the command line and in a report."""

# Each row's label, and the size of the unit that this names.
ACCURACY = {
    "hdop": ("HDOP", 1.0),
    "pdop": ("PDOP", 1.0),
    "range": ("range error (m)", 1.0),
    "horizontal": ("horizontal error (m)", 1.0),
    "vertical": ("vertical error (m)", 1.0),
    "time": ("time error (ns)", 1e-9),
    "satellites": ("satellites in use", 1.0),
    "age": ("age of data (min)", 60.0),
}
# Each row's label, and what its count is of.
INTEGRITY = {
    "faults_per_hour": ("faults per satellite-hour", "fault"),
    "unflagged_per_hour": ("unflagged faults per satellite-hour", "fault"),
    "unflagged_share": ("share of time beyond the limit, unflagged", "sample"),
    "time_to_alert": ("time to alert (s)", "alert"),
}


def availability(share: float) -> str:
    """A share in per cent, which is 100 only if nothing was missing."""
    return f"{100 * share:.{10 if share > 1 - 1e-6 else 6}g}"
