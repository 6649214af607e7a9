"""The finished rounds of a pilot, on disk until the study's runs are."""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path

from ensemble.files import write_text

# The runs of a round that failed: each one's number, and what it adds to each risk.
Round = list[tuple[int, dict[str, float]]]


class Journal:
    """A pilot depends only on its rounds' failures, so with those it repeats at no cost.

    It takes up those in the folder if it `resumes`, and they are of a study of this `identity`.
    """

    def __init__(self, folder: Path, identity: str, resumes: bool) -> None:
        self._file, self._identity = folder / ".pilot.json", identity
        self._rounds: dict[str, Round] = {}
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):  # absent or damaged
            self._rounds = json.loads(self._file.read_bytes())[identity] if resumes else {}

    def __len__(self) -> int:
        return len(self._rounds)

    def round(self, variant: int, number: int, run: Callable[[], Round]) -> Round:
        """A round as it was saved, or else as `run` gives it."""
        if (key := f"{variant}.{number}") not in self._rounds:
            self._rounds[key] = run()
            self._file.parent.mkdir(parents=True, exist_ok=True)
            write_text(self._file, json.dumps({self._identity: self._rounds}))
        return self._rounds[key]

    def discard(self) -> None:
        """Delete the file."""
        self._file.unlink(missing_ok=True)
