"""The [daemon] table."""

from detmon.config.base import Section


class DaemonSettings(Section):
    """The cycle."""
