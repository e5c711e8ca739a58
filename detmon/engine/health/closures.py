"""Says which lanes are closed, and asks after some days whether the inventory should change."""

import numpy as np

from detmon.engine.state import State
from detmon.engine.types import Block
from detmon.road.localtime import DAY, clock_time
from detmon.road.network import Network, Problem

PAUSE_SECONDS = 3600  # a closure goes on through a works vehicle, or a night too quiet to show it
SHOWN_SECONDS = 600  # after its last reading
ASK_AFTER = 3 * DAY


class Closures:
    def __init__(self, network: Network, poll: int, zone: str, state: State) -> None:
        self._network, self._zone, self._intervals = network, zone, network.intervals(poll)[network.station_of]
        # Of lanes, and of the road: start and end.
        self._spans = state.array("closures.spans", (2, 2, "lane"), np.int64)

    def add(self, block: Block, lanes: np.ndarray, road: np.ndarray) -> None:
        """Each is (T, L): readings of a closed lane, and of a blocked road."""
        for (starts, ends), closed in zip(self._spans, (lanes, road), strict=True):
            for lane in np.flatnonzero(closed.any(axis=0)).tolist():
                times = block.times[closed[:, lane]] + block.poll
                fresh = np.flatnonzero(np.diff(times, prepend=ends[lane]) > PAUSE_SECONDS + self._intervals[lane])
                starts[lane] = times[fresh[-1]] - self._intervals[lane] if len(fresh) else starts[lane]
                ends[lane] = times[-1]

    def problems(self, now: int) -> list[Problem]:
        found, ends = {}, self._spans[:, 1]
        for road, column in np.argwhere((ends > 0) & (ends > now - SHOWN_SECONDS - self._intervals)).tolist():
            lane, start = self._network.lanes[column], int(self._spans[road, 0, column])
            since = f"since {clock_time(start, self._zone)}"
            if road:
                found[lane.station] = Problem(
                    "closure", f"the road is blocked near {lane.station} {since}", lane.station
                )
                continue
            lasting = now - start >= ASK_AFTER
            words = f"the lane is closed {since}: it counts nothing, and its traffic is in the lanes beside it"
            words += ". If that is for good, give the inventory a dated row without the lane" * lasting
            kind = "lasting_closure" if lasting else "closure"
            found[lane.key] = Problem(kind, words, lane.station, lane.lane, lane.detector)
        return list(found.values())
