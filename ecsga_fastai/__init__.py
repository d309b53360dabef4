"""Find the samples that contradict a classifier's shortcut, and learn from them."""

from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ecsga_fastai.all import *  # noqa: F403

__version__ = version("ecsga_fastai")


def __getattr__(name: str) -> Any:
    # Importing fastai takes seconds, which `ecsga --help` should not have to wait for.
    if name == "__all__" or not (name.startswith("_") or find_spec(f"{__name__}.{name}")):
        public = import_module("ecsga_fastai.all")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'ecsga_fastai' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*import_module("ecsga_fastai.all").__all__, "__version__"]
