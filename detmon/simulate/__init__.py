"""Generated freeway traffic with known faults, for the demo, the tests and the benchmarks.

road = Simulation(hours=48, incidents=[Incident(mile=3.2, at=34)], faults=[Fault("dead", "S03", 2, at=36)])
Engine(road.network, road.poll, config, rules).process(road.block())
"""

from detmon.simulate.faults import Fault
from detmon.simulate.simulation import Simulation
from detmon.simulate.traffic import Incident, Storm

__all__ = ["Fault", "Incident", "Simulation", "Storm"]
