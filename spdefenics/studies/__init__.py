"""One driver, a file for each study, and `check`, `Ensemble` and `load`."""
