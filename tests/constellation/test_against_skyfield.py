"""Skyfield propagates each orbit from its elements, turns the Earth, and finds the elevation."""

import numpy as np
import pytest
from skyfield.api import load, wgs84
from skyfield.framelib import itrs
from skyfield.keplerlib import ele_to_vec, propagate
from skyfield.positionlib import Geocentric
from skyfield.units import Distance

from ensemble import simulate
from ensemble.model.visibility import in_view
from ensemble.scenario.wiring import assigned_slots, station_sites

STEP, GRAVITY = 60, 3.986004418e14
TIMES = np.arange(0.0, 86_401, STEP)
LOW = {"total": 6, "planes": 3, "phasing": 2, "inclination": 86.4, "altitude": "780 km"}


@pytest.fixture(scope="module")
def epochs():
    return load.timescale().utc(2020, 6, 25, 0, 0, TIMES)


def elevations(epochs, radius, inclination, node, argument, latitude, longitude):
    """In degrees, for an orbit whose node has this longitude at the first epoch."""
    angles = np.radians([inclination, node, 0, argument])
    start = ele_to_vec(radius, 0.0, *angles, GRAVITY)
    to_space = itrs.rotation_at(epochs[0]).T
    place, _ = propagate(*(to_space @ each for each in start), 0.0, TIMES, GRAVITY)
    site = wgs84.latlon(latitude, longitude)
    sight = Geocentric(Distance(m=place).au - site.at(epochs).xyz.au, t=epochs, center=site)
    return sight.altaz()[0].degrees


@pytest.mark.parametrize(
    ("orbit", "elements", "place"),
    [
        ("galileo", (29_599_801, 56, 317.632, 180.153 + 45 * 2), (78.23, 15.39, 5)),
        ("gps", (26_559_800, 55, 288.85 - 100.765, 343.09), (-7.92, -14.33, 15)),
        (LOW, (6_378_137 + 780e3, 86.4, 120, 120), (48.1, 11.3, 10)),
    ],
)
def test_contacts_and_measurements_keep_to_the_passes(ideal, epochs, orbit, elements, place):
    latitude, longitude, mask = place
    seen = elevations(epochs, *elements, latitude, longitude) >= mask
    rises, sets = (TIMES[1:][np.diff(seen.astype(int)) == sign] for sign in (1, -1))
    assert len(rises) + len(sets) >= 2

    # The third satellite is always due, so it has a contact at each step of a pass.
    station = {"name": "one", "latitude": latitude, "longitude": longitude, "mask": mask}
    sync = {"every": STEP, "stations": "*", "clocks": "E03"}
    keys = {"duration": "1 d", "step": STEP, "stations": [station], "sync": sync}
    scenario = ideal(count=3, clock={"orbit": orbit}, **keys)
    made = simulate(scenario).events.query("kind == 'sync'")["time"].to_numpy()
    firsts = made[np.diff(made, prepend=0) > 1.5 * STEP]
    lasts = made[np.diff(made, append=TIMES[-1]) > 1.5 * STEP]
    # Skyfield's rise and set lie within the step before the samples that show them.
    np.testing.assert_allclose(firsts, rises - STEP / 2, rtol=0, atol=STEP / 2 + 1)
    np.testing.assert_allclose(lasts, sets - STEP, rtol=0, atol=STEP)

    measured = in_view(
        np.array([assigned_slots(scenario)["E03"]]),
        station_sites(scenario),
        np.ones((1, 1441), bool),
        TIMES,
    )
    assert measured[0].tolist() == seen.tolist()
