"""The [store] table."""

from detmon.config.base import Section


class StoreSettings(Section):
    """Where state and readings are kept, and for how long."""
