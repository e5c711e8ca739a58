"""The [imputation] table."""

from detmon.config.base import Section


class ImputationSettings(Section):
    """How gaps are filled."""
