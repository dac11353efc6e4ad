# The paper's scheme: ALS on a sine, then SGD, both on aligned pairs from the chip's sample-and-hold.
name: paper
bench: paper
steps:
  - foreground: {method: als, pairing: aligned, stages: 3, frequency: 10.77 MHz, level: -0.15 dBFS, pairs: 30000}
  - background: {method: sgd, stages: 3, mu: 0.2, source: application, pairs: 8192, every: 10 s, updates: 50}
