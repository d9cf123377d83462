"""Import of optional dependencies."""

import importlib
from types import ModuleType


class UnavailableError(ImportError):
    """A package or device that the request needs is not on this machine."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise UnavailableError(
            f"{purpose} needs {package}: install kaczmarz-xp with the extra [{extra}]"
        ) from error
