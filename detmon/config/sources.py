"""The [[sources]] tables."""

from detmon.config.base import Section


class SourceSettings(Section):
    """Where live readings come from."""
