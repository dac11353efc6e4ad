"""One module per instrument family, found through the `labcal.drivers` entry points."""
