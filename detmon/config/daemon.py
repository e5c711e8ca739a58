"""The [daemon] table."""

from pydantic import Field

from detmon.config.base import Section


class DaemonSettings(Section):
    """The cycle."""

    wait_seconds: float = Field(60, ge=0)
    """How long after a poll's end its readings may still arrive. Later ones are set aside as late."""
    cycle_seconds: float = Field(2, gt=0, le=60)
    """How often the daemon looks for new readings and for polls to close."""
    corridors: tuple[str, ...] = ()
    """The corridors that this daemon owns, when several share a database. Empty for the whole inventory."""
    replay: bool = False
    """Takes the time from the readings instead of the system clock, to run through an archive."""
    replay_speed: float | None = Field(None, gt=0)
    """In a replay, how many times faster than real time. Unset, as fast as it can."""
