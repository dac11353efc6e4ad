"""The behavioural ADC, the simulated bench and its server."""
