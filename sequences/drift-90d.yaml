# A quarter of hourly updates. `labcal drift SERIAL` and `labcal report` read the result.
name: drift-90d
bench: ageing
steps:
  - foreground: {frequency: 10.77 MHz, level: -0.15 dBFS, pairs: 65536}
  - verify: {limits: {residual: {max: 2 LSB}, systematic: {max: 0.3 LSB}}}
  - background:
      source: application
      pairs: 8192
      every: 1 h
      for: 90 d
      retry_for: 3 d
      drift_limit: {max: 2 LSB, action: warn}
