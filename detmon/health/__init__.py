"""Failure tracking: from readings and their flags to episodes, causes and daily grades."""

from detmon.health.days import DAY_SCHEMA, GRADE_FLOORS, GRADES
from detmon.health.monitor import Monitor, Monitored
from detmon.health.reliability import RELIABILITY_SCHEMA, reliability

__all__ = ["DAY_SCHEMA", "GRADES", "GRADE_FLOORS", "RELIABILITY_SCHEMA", "Monitor", "Monitored", "reliability"]
