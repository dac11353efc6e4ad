# The converter's design.
name: my-adc
sample_rate: 100 MHz
full_scale: 1 V              # peak: the input range is ±1 V
stages:                      # most significant first; the last is the flash
  - {bits: 2.5, count: 5}
  - {bits: 3}
# enob: 11                   # what it is designed to reach, if far from its bits: sets the limit on the error
# channels: 4                # if it is time-interleaved

# Only if the stages do not report codes that count from 0, all on the same clock.
# `labcal identify` finds such keys from one capture of a sine.
# coding: signed             # or thermometer, or gray
# skew: 1                    # each stage arrives this many clocks after the one before
