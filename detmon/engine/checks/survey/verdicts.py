"""Turns the hourly measures into failures, and into a ranked list of what is worth a check."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from detmon.engine.checks.findings import CODE, EVERYTHING, Verdict
from detmon.engine.checks.survey import hours, levels, signatures
from detmon.engine.checks.survey.replays import Replays
from detmon.engine.checks.survey.signatures import Measure
from detmon.engine.expectation.profile import HOUR
from detmon.engine.expectation.windows import Windows
from detmon.engine.state import State, kept, learned
from detmon.engine.types import OCCUPANCY, SPEED, VOLUME, Suspicion
from detmon.road.localtime import clock_time
from detmon.road.network import Network


class Test(NamedTuple):
    track: str
    cause: str
    rejects: tuple[int, ...]
    hours: int  # faulty ones that open it
    says: str  # of its size: as it is, in milliseconds or minutes, or as a departure in percent
    whole_station: bool = False


class Standing(NamedTuple):
    """What the survey holds against each lane until the end of the hour."""

    cause: np.ndarray  # (L,) uint8
    rejects: np.ndarray  # (3, L) bool
    false_zeros: np.ndarray  # (L,) bool: its zeros are not believed
    sizes: np.ndarray  # (3, L): the logarithm by which each field can be rescaled; NaN where it cannot


_AGAINST = "{departure} against the stations on either side"
# In order of precedence: the first that is open names what is wrong with a lane.
TESTS = (
    Test(
        "station_replayed",
        "replayed",
        EVERYTHING,
        1,
        "it sends the same {minutes:.0f} minutes of readings over and over",
        True,
    ),
    Test(
        "station_order",
        "lanes_swapped",
        EVERYTHING,
        2,
        "its lanes match those of the stations on either side only in reverse order",
        True,
    ),
    Test(
        "pulse",
        "pulse_mode",
        (OCCUPANCY,),
        1,
        "every vehicle holds the detector for {milliseconds:.0f} ms, whatever its length and speed",
    ),
    Test(
        "sticking",
        "frozen",
        (OCCUPANCY,),
        1,
        "the occupancy stays the same in {size:.0%} of the readings whose count changes",
    ),
    Test(
        "dropouts",
        "dropouts",
        (),
        2,
        "it reads an empty road in {size:.0%} of busy polls, in short runs, while traffic goes on",
    ),
    Test(
        "splash",
        "splash_over",
        (VOLUME, OCCUPANCY),
        3,
        f"its count is {_AGAINST}, and rises and falls with the next lane's",
    ),
    Test(
        "lane_count",
        "count_bias",
        (VOLUME, OCCUPANCY),
        3,
        f"its share of the count is {_AGAINST}; the other lanes do not make that up",
    ),
    Test("station_count", "count_bias", (VOLUME, OCCUPANCY), 4, f"the station's count is {_AGAINST}", True),
    Test("speed", "speed_bias", (SPEED,), 3, f"in free flow its speed is {_AGAINST}"),
    Test(
        "on_time",
        "occupancy_bias",
        (OCCUPANCY,),
        3,
        f"its occupancy per vehicle is {_AGAINST}; the other lanes' is not",
    ),
)
REPLAYED, ORDER, PULSE, STICKING, DROPOUTS, SPLASH, LANE_COUNT, STATION_COUNT, SPEED_LEVEL, ON_TIME = range(len(TESTS))
TRACKS = {test.track: n for n, test in enumerate(TESTS)}
_CODES = np.array([*(CODE[test.cause] for test in TESTS), 0], np.uint8)  # by test, and 0 for none
# Scores, as shares of the limit. Chosen by trial, as in `engine.parameters`.
WEAK, SOUND = 0.6, 0.25  # an hour under the first counts against a failure, and one under the second plainly so
CLEAR_HOURS = 4  # weak hours that end a failure; a sound one counts for `SOUND_HOURS`
SOUND_HOURS = 2
SIZE_HOURS, LONG_HOURS = 6, 100  # memories: of an open bias's size; of steps, and of what is worth a check
# A lane is worth a check from this mean score, in floors alone, and these mean sizes, after so many hours.
LISTED_SCORE, LISTED_HOURS = 0.25, 3
LISTED_SIZES = {LANE_COUNT: 0.14, STATION_COUNT: 0.18, SPEED_LEVEL: 0.07, ON_TIME: 0.2}
BUSY_READING = 2.5  # vehicles; in lighter traffic true zeros outnumber dropouts, so zeros are kept
MOST_CORRECTED = 0.6  # the logarithm of the largest bias that is rescaled; beyond it the reading says too little
EVIDENCE = {
    "faulty": learned(dtype=np.int32),  # hours towards opening, signed like the score
    "since": learned(dtype=np.int64),
    "open": kept(dtype=np.int8),
    "size": kept(),
    "size_hours": kept(dtype=np.int32),
    "steady": kept(dtype=np.bool_),
    "calm": kept(dtype=np.int32),  # hours towards clearing
    "until": kept(dtype=np.int64),  # the end of the last faulty hour
    "accepted": kept(dtype=np.bool_),  # an operator has said that this is how the lane is
    "step": learned(),  # the mean step to the next station, in floors
    "long_score": learned(),
    "long_size": learned(),
    "long_hours": learned(dtype=np.int32),
}


class Survey:
    def __init__(self, network: Network, windows: Windows, zone: str, state: State) -> None:
        self._network, self._zone, self._lanes, self._stations = network, zone, windows.lanes, windows.stations
        self._hours, self._replays = state.records("hours", ("lane",), hours.HOURS), Replays(state)
        self.evidence = state.records("survey", (len(TESTS), "lane"), EVIDENCE)
        self._witnesses = levels.Witnesses(network, self._lanes)
        self._has_neighbours = bool((self._witnesses.near >= 0).any())
        self._needed = np.array([[test.hours] for test in TESTS])
        self._rejects = np.array([[field in test.rejects for test in TESTS] for field in EVERYTHING])
        self._corridor = np.unique([s.corridor for s in network.stations], return_inverse=True)[1][network.station_of]

    def add(self, values: np.ndarray, faulty: np.ndarray, rows: tuple[int, int], start: int, poll: int) -> None:
        hours.add(values, faulty, *rows, start, poll, self._stations, self._hours)
        self._replays.add(values, *rows, start, poll, self._stations)

    def close_hour(self, end: int, biased: np.ndarray, copied: np.ndarray) -> Iterator[Verdict]:
        """`biased` is (3, L): the fields that another test holds to be wrong. A `copied` lane is not judged."""
        own, hour = self.evidence, self._hours
        with np.errstate(all="ignore"):  # NaN is how a measure says nothing
            scores, sizes, began = self._measure(end, biased | copied)
            scores[:, copied] = np.nan
            known, sign = np.isfinite(scores), np.where(own["open"] != 0, own["open"], np.sign(np.nan_to_num(scores)))
            along = np.nan_to_num(scores) * sign
            faulty = along >= 1
            if faulty.any() or own["faulty"].any() or own["open"].any() or own["accepted"].any():
                yield from self._weigh(end, known, sign, along, sizes, began, biased)
        for name in (*hours.SUMS, "first_symptom"):
            hour[name] = 0

    def standing(self) -> Standing | None:
        """None while no failure is open."""
        own = self.evidence
        if not own["open"].any():
            return None
        is_open, sizes = own["open"] != 0, np.full((3, own.shape[1]), np.nan, np.float32)
        first = np.where(is_open.any(axis=0), is_open.argmax(axis=0), -1)
        usable = is_open & own["steady"] & (np.abs(own["size"]) <= MOST_CORRECTED) & (first >= SPLASH)
        for test in (ON_TIME, SPEED_LEVEL, LANE_COUNT, SPLASH):
            for field in TESTS[test].rejects:
                sizes[field] = np.where(usable[test], own["size"][test], sizes[field])
        return Standing(_CODES[first], self._rejects @ is_open, is_open[DROPOUTS] & own["steady"][DROPOUTS], sizes)

    def is_open(self, track: str, index: int) -> bool:
        lanes = self._network.columns(index) if TESTS[TRACKS[track]].whole_station else index
        return bool(self.evidence["open"][TRACKS[track], lanes].any())

    def accept(self, lanes: slice) -> None:
        """Ends the failures. A departure of level then stays unreported until it has gone away."""
        own = self.evidence[:, lanes]
        own["accepted"][SPLASH:] = True
        own["open"] = own["faulty"] = own["calm"] = 0

    def suspicions(self) -> list[Suspicion]:
        own, found = self.evidence, []
        large = np.abs(own["long_size"]) >= [[LISTED_SIZES.get(test, np.inf)] for test in range(len(TESTS))]
        listed = large & (np.abs(own["long_score"]) >= LISTED_SCORE) & (own["long_hours"] >= LISTED_HOURS)
        listed &= ~own["accepted"]
        for test, column in np.argwhere(listed & ~(own["open"] != 0).any(axis=0)).tolist():
            lane, record = self._network.lanes[column], own[test, column]
            if self._speaks_for(test, column):
                number = None if TESTS[test].whole_station or lane.total else lane.lane
                figures = (
                    float(np.exp(record["long_size"])),
                    abs(float(record["long_score"])),
                    int(record["long_hours"]),
                )
                words = self._words(test, float(record["long_size"]))
                words += "; unmeasured ramps can do that" * (test == STATION_COUNT)
                found.append(Suspicion(lane.station, number, TESTS[test].cause, *figures, words))
        return sorted(found, key=lambda suspicion: -suspicion.strength)

    def _measure(self, end: int, biased: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(tests, L) each: scores, sizes, and when what shows in this hour began."""
        own, hour, station_of = self.evidence, self._hours, self._network.station_of
        scores, sizes = np.full((2, *own.shape), np.nan)
        began = np.full(own.shape, end - HOUR)
        length, lasted = self._replays.repeats(end, self._stations)[:, station_of]
        measures = {
            REPLAYED: Measure(np.sign(length), length),
            PULSE: signatures.pulse_mode(hour, self._lanes["interval"] * self._lanes["covers"]),
            STICKING: signatures.sticking(hour),
            DROPOUTS: signatures.dropouts(hour),
        }
        began[REPLAYED], began[[STICKING, DROPOUTS]] = end - np.nan_to_num(lasted), hour["first_symptom"]
        if self._has_neighbours:
            sick = biased | self._rejects @ (own["open"] != 0) | (own["open"][DROPOUTS] != 0)
            level = levels.Levels(self._network, self._witnesses, self._lanes, hour, ~sick)
            measures |= {ORDER: level.lane_order(), SPLASH: level.splash_over()}
            stepped = level.lane_counts(), level.station_counts(), level.speeds(), level.on_times()
            for test, (measure, step) in enumerate(stepped, LANE_COUNT):
                known, record = np.isfinite(measure.score) & np.isfinite(step), own[test]
                record["long_hours"] += known
                memory = np.clip(record["long_hours"], 1, LONG_HOURS)
                record["step"] += np.where(known, np.clip(step, -3, 3) - record["step"], 0) / memory
                measures[test] = Measure(measure.score / self._limits(record), measure.size)
                for name, value in zip(("long_score", "long_size"), measure, strict=True):
                    record[name] += np.where(known, np.clip(value, -3, 3) - record[name], 0) / memory
        for test, measure in measures.items():
            scores[test], sizes[test] = measure
        for test in (REPLAYED, PULSE):  # where no lane differs, that is how the feed makes its values
            if (scores[test] >= 1).any():
                contrast = np.bincount(self._corridor, scores[test] < 1) > 0
                scores[test, ~contrast[self._corridor]] = np.nan
        return np.clip(scores, -100, 100), sizes, began

    def _limits(self, record: np.ndarray) -> np.ndarray:
        """In floors: the larger of 1 and a multiple of the median step on each lane's corridor."""
        lanes = np.flatnonzero(record["long_hours"])
        steps, corridors = np.abs(record["step"][lanes]), self._corridor[lanes]
        counts = np.bincount(corridors, minlength=self._corridor.max() + 1)
        ordered = np.append(steps[np.lexsort((steps, corridors))], 0)
        medians = ordered[np.where(counts > 0, np.cumsum(counts) - counts + (counts - 1) // 2, -1)]
        return np.maximum(levels.STEP_FACTOR * medians, 1)[self._corridor]

    def _weigh(
        self,
        end: int,
        known: np.ndarray,
        sign: np.ndarray,
        along: np.ndarray,
        sizes: np.ndarray,
        began: np.ndarray,
        biased: np.ndarray,
    ) -> Iterator[Verdict]:
        own = self.evidence
        faulty, weak, sound = along >= 1, known & (along < WEAK), known & (along < SOUND)
        run = np.where((own["faulty"] * sign < 0) | sound, 0, np.abs(own["faulty"]))
        fresh = faulty & (run == 0) & (own["open"] == 0)
        own["since"][fresh], own["size_hours"][fresh] = began[fresh], 0
        run = np.clip(run + faulty - weak, 0, self._needed)
        own["faulty"] = run * np.where(known, sign, np.sign(own["faulty"]))
        counted = known & ~weak & (run > 0)
        own["size_hours"] += counted
        error = np.where(counted & np.isfinite(sizes), sizes - own["size"], 0)
        own["size"] += error / np.clip(own["size_hours"], 1, SIZE_HOURS)
        own["steady"] = np.where(known, ~weak & (np.abs(error) < np.abs(own["size"]) / 2), own["steady"])
        hour, until = self._hours, np.full(own.shape, end)
        until[[STICKING, DROPOUTS]] = hour["last_symptom"]
        own["until"] = np.where(known & ~sound, until, own["until"])
        own["steady"][DROPOUTS] = hour["vehicles"] * self._lanes["interval"] >= BUSY_READING * hour["seconds"]
        own["steady"][SPEED_LEVEL] &= hour["moving"] > 0  # only occupancy can show that it is a scaled truth
        watched = (own["open"] != 0) | own["accepted"]
        own["calm"] = np.where(faulty | ~watched, 0, own["calm"] + np.where(sound, SOUND_HOURS, weak))
        over = own["calm"] >= np.minimum(CLEAR_HOURS, SOUND_HOURS * self._needed)
        for test, column in np.argwhere(over & (own["open"] != 0)).tolist():
            if self._speaks_for(test, column):
                yield Verdict(TESTS[test].track, self._entity(test, column), end, int(own["until"][test, column]))
        own["open"][over] = own["accepted"][over] = own["faulty"][over] = 0
        for test, column in np.argwhere((run >= self._needed) & ~watched & faulty).tolist():
            if self._is_news(test, column, biased):
                own["open"][test, column], since = sign[test, column], int(own["since"][test, column])
                if self._speaks_for(test, column):
                    words = (
                        f"{self._words(test, float(own['size'][test, column]))}, since {clock_time(since, self._zone)}"
                    )
                    yield Verdict(TESTS[test].track, self._entity(test, column), end, since, TESTS[test].cause, words)

    def _is_news(self, test: int, column: int, biased: np.ndarray) -> bool:
        """Not if a plainer finding explains it; nor, for a level, if a test that knows its past has it already."""
        lanes = self._network.columns(self._network.station_of[column]) if TESTS[test].whole_station else [column]
        earlier = np.array(self.evidence["open"][:test][:, lanes].any(axis=1))
        earlier[PULSE:] &= test not in (SPEED_LEVEL, DROPOUTS)  # a wrong occupancy or count explains neither
        fields = list(TESTS[test].rejects)
        return not earlier.any() and not (test >= LANE_COUNT and biased[fields][:, lanes].any())

    def _speaks_for(self, test: int, column: int) -> bool:
        """A station's verdict is kept in each of its lanes, and given by the first of them."""
        lanes = self._network.columns(self._network.station_of[column])
        return not TESTS[test].whole_station or column == lanes.start + self._network.through[lanes].argmax()

    def _entity(self, test: int, column: int) -> int:
        return int(self._network.station_of[column]) if TESTS[test].whole_station else column

    @staticmethod
    def _words(test: int, size: float) -> str:
        departure = f"{np.expm1(min(size, 5)):+.0%}"
        return TESTS[test].says.format(size=size, minutes=size / 60, milliseconds=1000 * size, departure=departure)
