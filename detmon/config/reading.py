"""The [reading] table."""

from detmon.config.base import Section


class ReadingSettings(Section):
    """How to read files whose content does not say."""
