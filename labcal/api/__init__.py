"""The functions that `labcal` exports, one module for each group of commands."""
