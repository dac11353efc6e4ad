"""Homogeneity Enforced Calibration of pipelined ADCs."""

__version__ = "0.1.0"
