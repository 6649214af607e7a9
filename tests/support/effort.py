"""How many cases the property tests draw.

ENSEMBLE_TEST_EXAMPLES=20 draws twenty times as many in every test, and from a fresh seed.
"""

import os

from hypothesis import settings

FACTOR = int(os.environ.get("ENSEMBLE_TEST_EXAMPLES", "1"))


def examples(count, **others):
    """The settings of a test that draws `count` cases in an ordinary run."""
    return settings(max_examples=count * FACTOR, **others)
