"""The [mail] table."""

from detmon.config.base import Section


class MailSettings(Section):
    """The daily report by e-mail."""
