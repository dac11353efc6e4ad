# Stages that state their own gain. An amplifier with less gain than its bits allow leaves room for comparator errors.
name: own-gains
sample_rate: 100 MHz
full_scale: 1 V
stages:
  - {bits: 3, gain: 4}       # 8 codes; a gain of 8 would leave no redundancy
  - {levels: 9, gain: 4}     # 9 codes, a quarter apart and centred on zero
  - {bits: 2.5, count: 2}
  - {bits: 5}
