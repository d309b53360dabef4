"""`python -m ecsga_fastai` is the `ecsga` command."""

from ecsga_fastai.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
