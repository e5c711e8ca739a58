"""The [travel] table."""

from detmon.config.base import Section


class TravelSettings(Section):
    """Routes, their travel times and verdicts."""
