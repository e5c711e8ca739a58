"""Runs the expectation and the statistical tests over a block, and turns what they find into verdicts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from detmon.engine.checks import copies, cusum, residuals, window_loop, zeros
from detmon.engine.checks.clocks import ClockTest
from detmon.engine.checks.corrections import corrections
from detmon.engine.checks.cross_correlation import LONGEST_POLL
from detmon.engine.checks.findings import CODE, EVERYTHING, Flag, Hits, Verdict
from detmon.engine.checks.long_poll_clocks import LongPollClockTest
from detmon.engine.checks.rules import LearnedTests
from detmon.engine.checks.survey import verdicts as survey
from detmon.engine.compiled import NAN
from detmon.engine.expectation import profile, ratios
from detmon.engine.expectation.windows import WINDOW_SECONDS, Windows
from detmon.engine.intervals import Hold, Part
from detmon.engine.parameters import Parameters
from detmon.engine.state import State
from detmon.engine.types import OCCUPANCY, SPEED, VOLUME, Block, Corrections, Expected, Suspicion
from detmon.road.calendar import Calendar
from detmon.road.localtime import DAY, clock_time, local_seconds
from detmon.road.network import Network, Problem

BIASES = cusum.CAUSES
STANDING = (
    95  # percent occupancy, from which a zero is a detector stuck on or a standing vehicle, and no missed traffic
)
MOST_SURVEYED_SPEED = 200  # 125 mph in km/h
REJECTS = {
    "count_bias": (VOLUME, OCCUPANCY),  # missed or doubled vehicles take their occupancy with them
    "occupancy_bias": (OCCUPANCY,),
    "speed_bias": (SPEED,),
    "copied": EVERYTHING,
    "clock_offset": EVERYTHING,
}
FLAGS = [
    Flag("missed_traffic", "no vehicle has been counted while its neighbours imply steady traffic"),
    Flag("count_bias", "the count is biased against its neighbours"),
    Flag("occupancy_bias", "the occupancy is biased against its neighbours"),
    Flag("speed_bias", "the speed is biased against its neighbours"),
    Flag("copied", "the readings repeat another lane's"),
    Flag("clock_offset", "the station's clock is off"),
    Flag("survey", "a test that needs no healthy past holds the detector to be faulty"),
]


@dataclass(frozen=True, slots=True)
class Outcome:
    hits: list[Hits]
    cause: np.ndarray  # (T, L) uint8: the failure that these tests hold open
    suspect: np.ndarray  # (T, L) bool: evidence of a bias is gathering
    misplaced: np.ndarray  # (T, S) bool
    closed: np.ndarray  # (T, L) bool: zeros of a lane whose traffic has moved to the others
    verdicts: list[Verdict]
    expected: list[Expected]
    corrections: Corrections | None


class StatisticalTests:
    parameters = Parameters()

    def __init__(self, network: Network, poll: int, calendar: Calendar, settings: LearnedTests, state: State) -> None:
        self.network, self.poll, self.calendar, self.settings = network, poll, calendar, settings
        self.windows = Windows(network, poll, state)
        self.ratios = state.records("ratios.lane", ("lane", 3), ratios.RATIOS)
        self._balance = state.records("ratios.station", ("station", 1), ratios.RATIOS)
        self._profiles = state.records("profile", ("lane",), profile.PROFILE)
        self._views = state.records("", ("lane", 3), residuals.VIEWS)
        self.cusums = state.records("cusum", ("lane", 3), cusum.CUSUM)
        self.cusums["slack"] = cusum.slacks(settings, self.parameters)
        self._slow = state.records("slow_cusum", ("lane", 3), cusum.CUSUM)
        self._slow["slack"] = self.cusums["slack"] * self.parameters.slow_slack
        self._parameters = self.parameters.record()
        if not settings.closures:
            self._parameters["moved_share"] = self._parameters["capacity_share"] = -np.inf
        self.survey = survey.Survey(network, self.windows, calendar.zone, state) if settings.survey else None
        self.copies = state.records("copies", ("lane",), copies.COPIES)
        self.zeros = state.records("zeros", ("lane",), zeros.ZEROS)
        self._polls = self.windows.lanes["interval"] // poll
        self._hold = Hold("counts", (2, "lane"), self.windows.lanes["interval"], poll, state)
        # Fluctuations can be matched only between stations of one interval.
        self._clock_tests: list[tuple[Part, ClockTest | LongPollClockTest]] = []
        intervals = network.intervals(poll)
        for interval in np.unique(intervals[intervals <= WINDOW_SECONDS]).tolist():
            part = Part(network, intervals == interval, interval)
            alone = intervals.max() == poll
            in_step = alone or WINDOW_SECONDS % interval == 0
            if settings.clocks and in_step and any(len(chain) > 2 for chain in part.network.corridors.values()):
                own = state if alone else state.part(f"clocks {interval} s", part.network)
                test = ClockTest if interval <= LONGEST_POLL else LongPollClockTest
                self._clock_tests.append((part, test(part.network, interval, own)))

    def process(
        self, block: Block, rejected: np.ndarray, faulty: np.ndarray, blocked: np.ndarray | bool = False
    ) -> Outcome:
        """Nothing is learned from the `rejected` fields, (3, T, L), or in a `faulty` or `blocked` reading's window."""
        values, faulty = np.where(rejected | blocked, NAN, block.values), faulty | blocked
        read = np.where((block.values[OCCUPANCY] >= STANDING) | blocked, NAN, block.values[VOLUME])
        counts = self._hold.process(block.start, np.stack([values[VOLUME], read])) / self._polls.astype(np.float32)
        periods, seconds = self._periods(block), int(self.windows.seconds[0])
        off, misplaced, verdicts = self._test_clocks(Block(block.start, block.poll, values), periods)
        zero_age = np.zeros(faulty.shape, np.int32)
        standing = np.zeros((len(periods), len(self.network.lanes)), window_loop.STANDING)
        expected = np.full((len(periods), 3, 3, len(self.network.lanes)), NAN)
        switches = self.settings.zeros, self.settings.copies, self.settings.bias
        settings = *switches, float(self.settings.missed_vehicles), float(self.settings.evidence)
        windows = self.windows.seconds, self.windows.lanes, self.windows.stations, self.windows.sums
        learned = (
            self.ratios,
            self._balance,
            self._profiles,
            self._views,
            self.cusums,
            self._slow,
            self.copies,
            self.zeros,
        )
        arguments = (
            *(values, counts, faulty, block.start, block.poll, periods, off, misplaced, *windows, *learned),
            *(settings, self._parameters, zero_age, standing, expected),
        )
        surveyed_values = values
        if self.survey and np.isnan(values[SPEED]).any():  # speeds in km/h are mostly over the rules' limit
            surveyed_values = values.copy()
            readable = (values[VOLUME] > 0) & (block.values[SPEED] > 0) & (block.values[SPEED] < MOST_SURVEYED_SPEED)
            np.copyto(surveyed_values[SPEED], block.values[SPEED], where=readable)
        stops, period, surveyed = [0, *periods["stop"].tolist()], 0, []
        hours = set((np.flatnonzero(periods["complete"] & (periods["end"] % profile.HOUR == 0)) + 1).tolist())
        for stop in sorted({*hours, len(periods)}) if self.survey else [len(periods)]:
            rows, held = (stops[period], stops[stop]), self.survey.standing() if self.survey else None
            self.windows.lanes["condemned"] = held.cause > 0 if held else False
            surveyed += [(slice(*rows), held)] if held else []
            while period < stop:
                period, decided = window_loop.run(period, stop, *arguments)
                if decided:
                    verdicts += self._judge(block.start + stops[period] * block.poll)
            if self.survey:
                self.survey.add(surveyed_values, faulty, rows, block.start, block.poll)
                verdicts += self._close_hour(self.survey, block.start + rows[1] * block.poll) if stop in hours else []
        polls = np.diff(stops)
        cause, suspect, recovering, closure = (
            np.repeat(standing[name], polls, axis=0) for name in ("cause", "suspect", "recovering", "closure")
        )
        hits = _hits(zero_age, cause, recovering)
        sizes = np.repeat(standing["sizes"], polls, axis=0) if cause.any() else None
        corrected = corrections(self.network, values, cause, sizes, surveyed)
        hits += _survey_hits(block, cause, surveyed)
        ends = periods["end"][periods["complete"]].tolist()
        return Outcome(
            hits,
            cause,
            suspect | closure,
            np.repeat(misplaced[: len(periods)], polls, axis=0),
            zero_age < 0,
            sorted(verdicts, key=lambda verdict: verdict.time),
            [Expected(end - seconds, seconds, *window) for end, window in zip(ends, expected, strict=False)],
            corrected,
        )

    def _close_hour(self, tests: survey.Survey, end: int) -> list[Verdict]:
        """What was learned of a lane that the survey condemns may have been wrong all along, and is dropped."""
        biased = (self.cusums["open"] != 0).T
        biased[OCCUPANCY] |= biased[VOLUME]
        verdicts = list(tests.close_hour(end, biased, self.copies["open"]))
        for lane in (
            np.flatnonzero(tests.evidence["open"].any(axis=0) & ~self.windows.lanes["condemned"]) if verdicts else ()
        ):
            ratios.forget(self.ratios, self.windows.lanes, int(lane))
            ratios.forget(self._balance, self.windows.stations, self.network.station_of[lane])
        return verdicts

    def suspicions(self) -> list[Suspicion]:
        return self.survey.suspicions() if self.survey else []

    def is_open(self, cause: str, index: int) -> bool:
        if cause in BIASES:
            return self.settings.bias and bool(self.cusums["open"][index, BIASES.index(cause)])
        if cause in survey.TRACKS:
            return self.survey is not None and self.survey.is_open(cause, index)
        if cause == "copied":
            return self.settings.copies and bool(self.copies["open"][index])
        return cause == "clock_offset" and any(
            test.clocks["open"][part.stations == index].any() for part, test in self._clock_tests
        )

    def problems(self) -> list[Problem]:
        return [problem for _, test in self._clock_tests for problem in test.problems()]

    def reset(self, station: int, lanes: slice) -> None:
        """Drops the verdicts on some of a station's lanes, and the evidence against them."""
        self._reset_biases(lanes)
        self.reset_zeros(lanes)
        if self.survey:
            self.survey.accept(lanes)
        self.copies["score"][lanes] = self.copies["open"][lanes] = 0
        for part, test in self._clock_tests if lanes == self.network.columns(station) else ():
            test.clocks["open"][part.stations == station] = False

    def reset_zeros(self, lanes: slice | np.ndarray) -> None:
        for name in ("missed", "short", "polls", "dead", "closed"):
            self.zeros[name][lanes] = 0
        self.zeros["station_missed"][self.network.first_lane[self.network.station_of[lanes]]] = 0

    def _reset_biases(self, at: slice | tuple[int, int] | int) -> None:
        for name in ("evidence", "open", "recovery", "suspect", "smoothed"):
            self.cusums[name][at] = self._slow[name][at] = 0

    def _periods(self, block: Block) -> np.ndarray:
        """The block's runs of polls that lie in one window each."""
        seconds = int(self.windows.seconds[0])
        ends = np.arange(block.start // seconds + 1, (block.end - block.poll) // seconds + 2) * seconds
        periods, stops = np.zeros(len(ends), window_loop.PERIOD), -((block.start - ends) // block.poll)
        local = local_seconds(ends, self.calendar.zone)
        periods["stop"], periods["complete"] = np.minimum(stops, len(block)), stops <= len(block)
        periods["end"], periods["second"] = ends, local % DAY
        periods["kind"], periods["next_kind"] = self.calendar.kinds(np.stack([local - 1, local]))
        return periods

    def _test_clocks(self, block: Block, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Verdict]]:
        """As `ClockTest.process`, for the whole network."""
        off, misplaced = np.zeros((2, periods["complete"].sum() + 1, len(self.network.stations)), bool)
        verdicts = []
        for part, test in self._clock_tests:
            rows, start = part.rows(block)
            whole = part.poll == block.poll and len(part.columns) == len(self.network.lanes)
            values = block.values if whole else block.values[:, rows].take(part.columns, axis=2)
            own_off, own_misplaced, found = test.process(Block(start, part.poll, values), len(off) - 1)
            off[:, part.stations], misplaced[:, part.stations] = own_off, own_misplaced
            verdicts += [verdict._replace(entity=int(part.stations[verdict.entity])) for verdict in found]
        return off, misplaced, verdicts

    def _judge(self, end: int) -> Iterator[Verdict]:
        """Carries out the latest window's verdicts."""
        tests, lanes, zone = self.cusums, self.network.lanes, self.calendar.zone
        for lane in np.flatnonzero(self.copies["open"] & (self.copies["score"] < copies.CERTAIN)).tolist():
            self.copies["open"][lane] = False
            self._reset_biases(lane)
            yield Verdict("copied", lane, end, end - int(self.windows.seconds[0]) // 2)
        for lane, field in np.argwhere(tests["cleared"]).tolist():
            recovering = tests["recovery"][lane, field] > 0
            yield Verdict(BIASES[field], lane, end, int(tests["recovered"][lane, field]) if recovering else end)
            self._reset_biases((lane, field))
        for lane in np.flatnonzero(self.copies["found"]).tolist():
            own = self.copies[lane]
            own["open"], since, twin = True, end - int(own["polls"]) * self.poll, lanes[own["twin"]]
            clear = own["misfit"] - self.copies["misfit"][own["twin"]] > copies.MARGIN
            which = "it no longer follows its neighbours along the road" if clear else "either may be the copy"
            name = twin.station if twin.total else f"{twin.station} lane {twin.lane}"
            evidence = f"repeats {name} poll for poll since {clock_time(since, zone)}; {which}"
            yield Verdict("copied", lane, end, since, "copied", evidence)
        for lane, field in np.argwhere(tests["found"]).tolist():
            if not tests["open"][lane, VOLUME]:  # a wrong count explains a wrong occupancy per vehicle
                test, direction = tests[lane, field], int(tests["found"][lane, field] > 0)
                with np.errstate(invalid="ignore"):
                    shifts, since = test["total"][direction] / test["weight"][direction], int(test["since"][direction])
                test["open"], test["size"], test["fitted"] = test["found"], shifts[0], True
                test["size_weight"], test["steady"] = test["weight"][direction, 0], True
                evidence = cusum.evidence(field, np.exp(shifts), clock_time(since, zone), lanes[lane].total)
                yield Verdict(BIASES[field], lane, end, since, BIASES[field], evidence)
        tests["found"] = tests["cleared"] = self.copies["found"] = 0


def _hits(zero_age: np.ndarray, cause: np.ndarray, recovering: np.ndarray) -> list[Hits]:
    """A lane that is halfway to being cleared keeps its flag, and its readings."""
    hits = [Hits(zero_age > 0, "missed_traffic", EVERYTHING, CODE["dead"], zero_age - 1)]
    for name, fields in REJECTS.items() if cause.any() else ():
        hits += [Hits(cause == CODE[name], name, ()), Hits((cause == CODE[name]) & ~recovering, name, fields)]
    return hits


def _survey_hits(block: Block, cause: np.ndarray, surveyed: list[tuple[slice, survey.Standing]]) -> list[Hits]:
    """It also writes the survey's causes into `cause`."""
    if not surveyed:
        return []
    rejected, flagged = np.zeros(block.values.shape, bool), np.zeros(cause.shape, bool)
    for rows, held in surveyed:
        zeros = held.false_zeros & (block.values[VOLUME, rows] == 0) & ~(block.values[OCCUPANCY, rows] > 0)
        rejected[:, rows], flagged[rows] = held.rejects[:, None] | zeros, held.cause > 0
        cause[rows] = np.where(held.cause > 0, held.cause, cause[rows])
    return [Hits(flagged, "survey", ()), *(Hits(rejected[field], "survey", (field,)) for field in EVERYTHING)]
