"""The [store] table."""

from pathlib import Path

from pydantic import Field

from detmon.config.base import Section
from detmon.config.secrets import Secret


class StoreSettings(Section):
    """Where state and readings are kept, and for how long."""

    directory: Path = Path("state")
    """The folder for readings, learned state and the SQLite database. Each daemon needs its own."""
    url: Secret | None = None
    """A database in place of SQLite, such as postgresql://detmon@localhost/detmon. It may hold a password."""
    keep_readings_days: int = Field(90, ge=1)
    """How long lane and station readings and travel times are kept."""
    keep_history_days: int = Field(730, ge=1)
    """How long ended failures, daily grades and operators' commands are kept."""
    checkpoint_minutes: float = Field(60, gt=0)
    """How often learned state is written. After a crash, the readings since then are run through again."""
