"""A blocked road, from the raw counts: the checks may take its zeros for dead and stuck detectors.

A station has stopped when it counts next to nothing where many vehicles were due. The road is blocked where two or
more in a row have stopped, unless the stations beyond them carry their usual flow: then the detectors are at fault.
The parameters are chosen, and were tried on real roads whose detectors drop to nothing at night.
"""

import numpy as np

from detmon.engine.compiled import inner, kernel
from detmon.engine.state import State
from detmon.engine.travel.layout import AXIS, Layout
from detmon.engine.travel.smoothing import MovingAverage, minutes_in
from detmon.engine.types import OCCUPANCY, VOLUME, Block
from detmon.road.network import Network

_MEMORY = 20.0  # minutes over which the usual flow is averaged; short, to follow the evening's fall
_TRICKLE = 0.05  # of the usual flow: emergency vehicles, and those let past on the shoulder
_MISSED = 20.0  # vehicles; the chance of such a gap in random traffic is 2e-9
_STANDING = 50.0  # percent occupancy, with which a count of nothing is a standstill
_CARRYING = 0.5  # of the usual flow; less may all have come from ramps
_WITNESSES = 3  # stations beyond, since a faulty one may count too few
_DECIDED = 15  # minutes and intervals after a station stops, in which the others must bear it out
_DISCHARGE = 10  # minutes for which a station may still stand after traffic moves beyond it
_DIVERTED = 720  # minutes for which zeros up to a corridor's end may be a night's closure, with traffic led off
_USUAL, _DUE, _STOPPED_FOR, _HELD_FOR, _BEFORE = range(5)


class Closures:
    def __init__(self, network: Network, layout: Layout, state: State) -> None:
        self._network, self._layout = network, layout
        self._minute = MovingAverage(state, "raw_minute", 2, np.maximum(layout.interval, 60) // layout.poll)
        self._stations = state.array("travel.closures", (AXIS, _BEFORE + 1), np.float64)

    def process(self, block: Block) -> np.ndarray:
        """(M, N): the stations at which the road is blocked."""
        network, layout = self._network, self._layout
        raw = block.values[[VOLUME, OCCUPANCY]]
        present = (raw >= 0) & network.through
        means = network.station_sum(np.where(present, raw, 0)) / network.station_sum(present.astype(np.float32))
        volume, occupancy = self._minute.process(means.take(layout.at, axis=2), minutes_in(block)[1])
        readings = network.station_sum(network.through.astype(np.float32))[layout.at]
        flow, closed = volume * readings * (60 / layout.interval), np.zeros(volume.shape, bool)
        _find(flow, occupancy, layout.first, layout.last, _DECIDED + layout.interval // 60, self._stations, closed)
        return closed


@kernel
def _find(
    flow: np.ndarray,
    occupancy: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    decided: np.ndarray,
    stations: np.ndarray,
    closed: np.ndarray,
) -> None:
    for m in range(flow.shape[0]):
        for s in range(flow.shape[1]):
            own = stations[s]
            if flow[m, s] <= _TRICKLE * own[_USUAL]:
                own[_DUE] += _MISSED if occupancy[m, s] > _STANDING else own[_USUAL]
            elif flow[m, s] > 0.0:
                own[_DUE] = own[_STOPPED_FOR] = own[_HELD_FOR] = 0.0
            own[_STOPPED_FOR] += own[_DUE] >= _MISSED
        for s in range(flow.shape[1]):
            own = stations[s]
            if own[_STOPPED_FOR] > 0.0 and (own[_STOPPED_FOR] <= decided[s] or own[_HELD_FOR] > 0.0):
                if _borne_out(flow[m], occupancy[m], stations, s, first[s], last[s]):
                    own[_HELD_FOR] = _DISCHARGE
                else:
                    own[_HELD_FOR] = 0.0 if occupancy[m, s] <= _STANDING else max(own[_HELD_FOR] - 1.0, 0.0)
                closed[m, s] = own[_HELD_FOR] > 0.0
        for s in range(flow.shape[1]):
            own = stations[s]
            if flow[m, s] >= 0.0 and own[_DUE] == 0.0:
                own[_USUAL] += (flow[m, s] - own[_USUAL]) / (_MEMORY if own[_USUAL] > 0.0 else 1.0)
            if not closed[m, first[s] : s].any():  # what passes beyond a blockage must not become the usual flow
                own[_BEFORE] = own[_USUAL]


@inner
def _borne_out(flow: np.ndarray, occupancy: np.ndarray, stations: np.ndarray, s: int, first: int, last: int) -> bool:
    """Whether the stations around one that has stopped show that the road is blocked."""
    stopped, standing, beyond, arriving = 1, occupancy[s] > _STANDING, 0, False
    # A road that is empty from its start is open. Without occupancy, that cannot be told from a standstill.
    fed = stations[s, _HELD_FOR] > 0.0 or np.isnan(occupancy[s])
    for step, end in ((-1, first), (1, last)):
        for other in range(s + step, end + step, step):
            if stations[other, _STOPPED_FOR] > 0.0:
                stopped, standing = stopped + (beyond == 0), standing or occupancy[other] > _STANDING
            elif flow[other] >= 0.0 and flow[other] + stations[other, _USUAL] > 0.0:
                carrying = flow[other] > _CARRYING * stations[other, _BEFORE]
                if step < 0:
                    arriving, fed = carrying, fed or flow[other] > 0.0
                    break
                if carrying:
                    return False
                beyond += 1
                if standing or beyond == _WITNESSES:
                    break
    dead = beyond == 0 and arriving and stations[s, _STOPPED_FOR] >= _DIVERTED
    return stopped > 1 and (standing or fed) and not dead
