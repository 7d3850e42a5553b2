"""Plan distributed generation and study the reliability of distribution networks."""

import importlib
from typing import TYPE_CHECKING, Any

from gridsim.core.version import __version__ as __version__

if TYPE_CHECKING:
    from gridsim._api import *  # noqa: F403
else:
    # The names load on first use, so that `gridsim --help` need not wait for numba and pandas.
    def __getattr__(name: str) -> Any:
        api = None if name.startswith("_") and name != "__all__" else _load()
        if name not in getattr(api, "__all__", ()) and name != "__all__":
            raise AttributeError(f"module 'gridsim' has no attribute {name!r}")
        return getattr(api, name)

    def __dir__() -> list[str]:
        return [*_load().__all__, "__version__"]

    def _load() -> Any:
        return importlib.import_module("gridsim._api")
