"""Off-line travel times."""

import pyarrow as pa

from detmon.config import Config
from detmon.inventory import Network
from detmon.model import StationValues
from detmon.travel.schema import TRAJECTORY_SCHEMA


class Trajectories:
    def __init__(self, network: Network, poll: int, config: Config) -> None: ...

    def add(self, start: int, stations: StationValues) -> pa.Table:
        return TRAJECTORY_SCHEMA.empty_table()
