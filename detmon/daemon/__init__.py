"""The daemon: takes readings from its sources, runs the engine poll by poll, and commits the results."""

from detmon.daemon.core import Daemon
from detmon.daemon.service import run

__all__ = ["Daemon", "run"]
