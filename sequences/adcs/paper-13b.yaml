# The ADC of the HEC paper: five 2.5-bit stages and a 3-bit flash.
name: paper-13b
sample_rate: 100 MHz
full_scale: 1 V
stages:
  - {bits: 2.5, count: 5}
  - {bits: 3}
