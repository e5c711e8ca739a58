"""Finds a blocked road: it stands still at one station and is empty at the next. That is traffic, and no failure."""

import numpy as np

from detmon.engine.compiled import kernel
from detmon.engine.state import State, kept, scratch
from detmon.engine.types import OCCUPANCY, VOLUME, Block
from detmon.road.network import Network

STANDING_OCCUPANCY = 30  # percent, as a station's mean: some loops lie in the gaps between standing vehicles
EMPTY_OCCUPANCY = 2
LEAST_SECONDS = 60  # of each, since a stop-and-go wave can halt a station for a poll
DRAIN_SECONDS = 180  # after traffic stops at one station, in which the last vehicles can pass the next
RESTART_SECONDS = 300  # after the road opens, in which the starting wave covers a mile, at 12 mph
BLOCKAGE = {
    "first": scratch(dtype=np.int64),
    "stop": scratch(dtype=np.int64),
    "next": scratch(dtype=np.int64),  # downstream, or -1
    "interval": scratch(dtype=np.int64),
    "standing": kept(dtype=np.int64),  # seconds for which it has stood still
    "empty": kept(dtype=np.int64),  # or been empty
    "waiting": kept(dtype=np.int64),  # seconds left for traffic to move again, since it was last blocked
}


class Blockages:
    def __init__(self, network: Network, poll: int, state: State) -> None:
        self._network = network
        self._stations = stations = state.records("blockage", ("station",), BLOCKAGE)
        stations["first"], stations["stop"] = network.first_lane, network.first_lane + network.lane_count
        stations["next"], stations["interval"] = network.neighbour(1), network.intervals(poll)

    def process(self, block: Block) -> np.ndarray:
        """(T, S): the stations that stand behind a blockage, and those that are empty beyond it."""
        blocked = np.zeros((len(block), len(self._stations)), bool)
        values = np.ascontiguousarray(block.values)
        _follow(values, self._network.through, self._stations, blocked)
        return blocked


@kernel
def _follow(values: np.ndarray, through: np.ndarray, stations: np.ndarray, out: np.ndarray) -> None:
    for t in range(values.shape[1]):
        standing = False
        for own in stations:
            vehicles = occupancy = lanes = 0.0
            for i in range(own.first, own.stop):
                if through[i] and values[VOLUME, t, i] + values[OCCUPANCY, t, i] >= 0:
                    vehicles, occupancy = vehicles + values[VOLUME, t, i], occupancy + values[OCCUPANCY, t, i]
                    lanes += 1
            if lanes:
                own.standing = (own.standing + own.interval) * (
                    vehicles == 0 and occupancy >= STANDING_OCCUPANCY * lanes
                )
                own.empty = (own.empty + own.interval) * (vehicles == 0 and occupancy < EMPTY_OCCUPANCY * lanes)
                own.waiting = max(own.waiting - own.interval, 0) * (own.standing + own.empty > 0)
            standing |= own.standing + own.waiting > 0
        if not standing:
            continue
        for s in range(len(stations) - 1, -1, -1):  # upstream from the head of the queue
            own, j = stations[s], stations[s].next
            if own.standing and j >= 0:
                # A detector that is stuck on loses this excuse with the first vehicle to pass the next station.
                head = min(own.standing, stations[j].empty) >= LEAST_SECONDS
                head &= stations[j].empty >= own.standing - DRAIN_SECONDS
                waiting = min(own.standing, RESTART_SECONDS)  # a short halt earns a short wait
                if head or (out[t, j] and stations[j].standing > 0):
                    own.waiting = waiting
                while head and j >= 0 and stations[j].empty:
                    out[t, j], stations[j].waiting, j = True, waiting, stations[j].next
            out[t, s] = own.waiting > 0
