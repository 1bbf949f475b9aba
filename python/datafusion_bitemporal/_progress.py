"""What a caller sees of native work: a progress bar while it runs, and its warnings afterwards."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, Protocol

from . import _native
from ._errors import BitemporalWarning

_PATIENCE_SECONDS = 1.0
_REFRESH_SECONDS = 0.25
_PACKAGE = os.path.dirname(__file__)


class _Bar(Protocol):
    def draw(self, label: str, seconds: float) -> None: ...
    def clear(self) -> None: ...


class _TerminalBar:
    """A block that goes to and fro, since a query's length is not known."""

    _WIDTH, _BLOCK = 20, 5

    def __init__(self) -> None:
        self._shown = 0

    def draw(self, label: str, seconds: float) -> None:
        room = self._WIDTH - self._BLOCK
        place = abs(int(seconds / _REFRESH_SECONDS) % (2 * room) - room)
        line = f"[{' ' * (room - place)}{'=' * self._BLOCK}{' ' * place}] {label}"
        self._shown = max(self._shown, len(line))
        print(f"\r{line:{self._shown}}", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        print(f"\r{'':{self._shown}}\r", end="", file=sys.stderr, flush=True)


class _NotebookBar:
    def __init__(self) -> None:
        self._display = sys.modules["IPython.display"].display
        self._handle: Any = None

    def _show(self, content: dict[str, str]) -> None:
        if self._handle is None:
            self._handle = self._display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def draw(self, label: str, seconds: float) -> None:
        self._show({"text/html": f"<progress></progress> {label}", "text/plain": label})

    def clear(self) -> None:
        self._show({"text/html": "", "text/plain": ""})


def _new_bar() -> _Bar | None:
    # Bars of several threads would overwrite each other.
    if threading.current_thread() is not threading.main_thread():
        return None
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _NotebookBar()
    return _TerminalBar() if sys.stderr is not None and sys.stderr.isatty() else None


class Activity:
    """Encloses one native call, and gives it the function to call while it waits."""

    def __init__(self, doing: str, held_bytes: Callable[[], int] | None) -> None:
        """With no `held_bytes`, no progress is shown."""
        self._doing, self._held_bytes = doing, held_bytes
        self._started = time.monotonic()
        self._due = self._started + _PATIENCE_SECONDS
        self._bar: _Bar | None = None

    def __enter__(self) -> Callable[[], None]:
        return self._tick

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.clear()
        for message in _native.take_warnings():
            warnings.warn(message, BitemporalWarning, stacklevel=_users_level())

    def _tick(self) -> None:
        now = time.monotonic()
        if self._held_bytes is None or now < self._due:
            return
        self._due, seconds = now + _REFRESH_SECONDS, now - self._started
        self._bar = self._bar or _new_bar()
        if self._bar is not None:
            held = self._held_bytes() / 2**20
            self._bar.draw(f"{self._doing}: {seconds:.0f} s, {held:,.0f} MiB", seconds)


def _users_level() -> int:
    """The `stacklevel`, for this function's caller, of the first frame outside the package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        level, frame = level + 1, frame.f_back
    return level
