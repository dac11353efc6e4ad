"""Spectra, INL and DNL, drift statistics: arrays in, results out, no I/O."""
