"""Where the first release had `ReweightCallback`."""

from ecsga_fastai.callback.base import ReweightCallback

__all__ = ["ReweightCallback"]
