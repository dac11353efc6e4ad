"""Pairing, estimators, the tracker and coverage: arrays in, results out, no I/O."""
