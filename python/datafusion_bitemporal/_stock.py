"""The window functions, in a `SessionContext` of the `datafusion` package."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from . import _native
from ._errors import MissingDependencyError, QueryError, require

if TYPE_CHECKING:
    from datafusion import SessionContext


def codec_of(session: Any) -> object:
    """The capsule that a stock context's tables and functions are made with."""
    theirs = require("datafusion", "a DataFusion context").__version__
    major = _native.DATAFUSION_VERSION.partition(".")[0]
    # Another major version lays out its objects differently, and would crash the process.
    if theirs.partition(".")[0] != major:
        raise MissingDependencyError(
            f"this package works with datafusion {major}, and not {theirs}: "
            f"pip install 'datafusion=={major}.*', or pass the rows with ctx.from_arrow(result)"
        )
    codec = getattr(session, "__datafusion_logical_extension_codec__", None)
    return session if codec is None else codec()


class _WindowFunction:
    def __init__(self, name: str) -> None:
        self._name = name

    def __datafusion_table_function__(self, session: object) -> object:
        return _native.window_function_capsule(self._name, codec_of(session))


def register(ctx: SessionContext) -> None:
    """Adds the three window functions to a stock DataFusion context.

    They read the tables of this package that are registered there, and take their arguments in a struct.

    >>> from datafusion import SessionContext
    >>> ctx = SessionContext()
    >>> bt.register(ctx)
    >>> ctx.register_table("fees", db.table("fees"))
    >>> ctx.sql("SELECT fee FROM window_rows('fees', {sys_start: '2024-01-02'})").to_pydict()
    {'fee': [40]}
    """
    datafusion = require("datafusion", "register()")
    if not isinstance(ctx, datafusion.SessionContext):
        raise QueryError(
            "register() takes a datafusion.SessionContext: to add a table, use connect().register(..)"
        )
    for name in ("window_rows", "window_changes", "window_aggregate"):
        ctx.register_udtf(
            datafusion.user_defined.TableFunction(name, _WindowFunction(name), ctx.ctx)
        )
