"""The sequences, benches and ADC descriptions that ship with labcal."""
