"""An ADC's description, its stage codes, and the correction y + hᵀθ."""
