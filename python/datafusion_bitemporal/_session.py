"""The state that a connection shares with its tables and results."""

from . import _native
from ._errors import UsageError
from ._progress import Activity


class SessionHandle:
    def __init__(self, session: _native.Session, shows_progress: bool) -> None:
        self._session: _native.Session | None = session
        self._shows_progress = shows_progress

    @property
    def native(self) -> _native.Session:
        if (session := self._session) is None:
            raise UsageError(
                "the connection is closed: fetch results before that, or connect again"
            )
        return session

    def activity(self, doing: str | None) -> Activity:
        """Encloses native work. With `None` it shows no progress."""
        held_bytes = self.native.reserved_bytes
        return Activity(doing or "", held_bytes if doing and self._shows_progress else None)

    def close(self) -> None:
        self._session = None
