"""What a rare-event study plants in a run. A study's manifest holds these."""

from typing import NamedTuple

PLAIN_SHARE = 0.2  # of the runs have nothing planted, so no weight is above 5
PLAIN = -1  # in place of the number of their episode


class Part(NamedTuple):
    """So many occurrences of one cause.

    Their sizes are from the tail that holds 2**-size_bits of the law, on a `side` that is 1, -1,
    or 0 for either. Their durations are from the upper tail that holds 2**-duration_bits.
    """

    cause: int
    times: int
    size_bits: int = 0
    side: int = 0
    duration_bits: int = 0


class Episode(NamedTuple):
    """Bad luck for one clock of a `group`, before an instant: the end, or one drawn `anywhere`.

    The `misses` last contacts before that instant fail. The `parts` come in a window that is
    2**scale units of time long, and ends `lag` half windows before the instant. If `among` has
    names, the clock is one of those.
    """

    group: int
    anywhere: bool
    scale: int
    lag: int
    parts: tuple[Part, ...]
    misses: int
    among: tuple[str, ...] = ()

    @property
    def lone(self) -> bool:
        """Whether it is one occurrence anywhere. Its window is then the whole run."""
        return self.anywhere and not self.misses and sum(part.times for part in self.parts) == 1


class Tilt(NamedTuple):
    """Episodes, with their shares of the runs that are not plain.

    Where stations decide the times of contacts, `contacts` has those of one run, by clock.
    """

    episodes: tuple[Episode, ...]
    shares: tuple[float, ...]
    contacts: dict[str, tuple[float, ...]]
