"""Import of optional dependencies."""

import importlib
import sys
from types import ModuleType
from typing import Any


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


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not imported."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))
