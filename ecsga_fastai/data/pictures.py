"""Where the first release had `open_upright`."""

from ecsga_fastai.readers.pictures import open_upright

__all__ = ["open_upright"]
