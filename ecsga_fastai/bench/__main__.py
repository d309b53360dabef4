"""`python -m ecsga_fastai.bench SUITE` runs a benchmark; the Makefile calls it."""

from ecsga_fastai.bench.suites import main

if __name__ == "__main__":
    raise SystemExit(main())
