"""Instrument roles, the bench file, the VISA link and the safe state."""
