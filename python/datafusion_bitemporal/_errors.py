"""The exceptions and the warning."""

import importlib
from types import ModuleType


class _Public:
    """Has a traceback show the name that a user imports."""

    def __init_subclass__(cls) -> None:
        if cls.__module__ == __name__:
            cls.__module__ = "datafusion_bitemporal"


class Error(_Public, Exception):
    """The base of every exception of this package."""


class QueryError(Error):
    """The SQL, an argument or an option is wrong."""


class DataError(Error):
    """The rows are wrong: a period is reversed, a key is broken, or a value does not fit."""


class WriteConflictError(Error):
    """Other processes kept committing first. Nothing of this write was recorded."""


class MemoryLimitError(Error, MemoryError):
    """A table or a query does not fit in the connection's ``memory_limit``."""


class StorageError(Error):
    """A file or a bucket could not be read or written."""


class UsageError(Error):
    """The connection is closed, or the process is a fork of one that had used the package."""


class MissingDependencyError(Error, ImportError):
    """An optional package is needed, and is missing or has the wrong version."""


class InternalError(Error):
    """A fault in this package or in DataFusion. The connection still works."""


class BitemporalWarning(_Public, UserWarning):
    """The work was done, but may not mean what you intended."""


def require(module: str, purpose: str) -> ModuleType:
    """Imports an optional package, or says how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise MissingDependencyError(
            f"{purpose} needs {package}: pip install {package}", name=package
        ) from error
