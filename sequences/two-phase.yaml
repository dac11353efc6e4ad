# Calibrate from the generator, prove the result, then follow drift on the application's own signal.
name: two-phase
steps:
  - foreground: {frequency: 10.77 MHz, level: -0.15 dBFS, pairs: 65536}
  - verify: {limits: {residual: {max: 2 LSB}, systematic: {max: 0.3 LSB}}}
  - background: {source: application, pairs: 8192, every: 10 s, updates: 100}
