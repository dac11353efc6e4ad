"""Capture readers, calibration files and exports."""
