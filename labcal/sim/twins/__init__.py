"""Simulated instruments: bytes in, bytes out, and a state from which the simulated ADC's input follows."""
