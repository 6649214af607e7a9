"""Which stations make contacts, and whether they can serve the satellites."""

import numpy as np

from ensemble.arrays import Floats
from ensemble.errors import listing, warn
from ensemble.model.visibility import LOOK_AHEAD, find_pass
from ensemble.names import select
from ensemble.scenario.constellation import Station
from ensemble.scenario.scenario import Scenario
from ensemble.scenario.sync import Sync
from ensemble.scenario.wiring import assigned_slots, served, station_sites
from ensemble.units import show_time


def check_stations(scenario: Scenario) -> None:
    """Warn of unused stations, of satellites out of their reach, and of too few antennas."""
    if (sync := scenario.sync) is None or sync.stations is None:
        if sync and (scenario.stations or sync.contact):
            warn('Contacts keep their timetable, and use no station. Add sync.stations = "*".')
        return
    slots, (stations, places) = assigned_slots(scenario), uploading(scenario)
    names, found = served(scenario), np.empty(2)

    def reached(name: str) -> bool:
        for site in places:
            find_pass(np.array(slots[name]), site, 0.0, sync.contact, found)
            if found[0] < min(found[1], scenario.duration):
                return True
        return False

    if unseen := [name for name in names if not reached(name)]:
        warn(
            f"No station with an antenna sees {listing(unseen, 3)} for a whole contact in the "
            f"first {show_time(min(scenario.duration, LOOK_AHEAD))}, so no upload gets there. "
            "Add a station, lower a mask, or shorten sync.contact."
        )
    antennas = sum(station.antennas for station in stations)
    if (needed := len(names) * sync.contact / sync.every) > antennas:
        warn(
            f"The contacts that fall due would keep {needed:.3g} antennas busy, and there are "
            f"{antennas}. Data will be older than sync.every. Add antennas, or lengthen that."
        )


def uploading(scenario: Scenario) -> tuple[list[Station], Floats]:
    """The stations that make contacts, and their sites."""
    names = select([each.name for each in scenario.stations], (scenario.sync or Sync()).stations)
    used = [n for n, each in enumerate(scenario.stations) if each.name in names and each.antennas]
    return [scenario.stations[number] for number in used], station_sites(scenario)[used]
