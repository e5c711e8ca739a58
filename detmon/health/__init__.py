"""Failure tracking: from readings and their flags to episodes, causes and daily grades."""

from detmon.health.days import DAY_SCHEMA, GRADES
from detmon.health.monitor import Monitor

__all__ = ["DAY_SCHEMA", "GRADES", "Monitor"]
