# The default bench, simulated: a cheap generator, a 1 % divider with offset, and a noisy chip that drifts.
visa: embedded
generator: {driver: keysight-33500, resource: "TCPIP::127.0.0.1::5025::SOCKET", load: 50 ohm}
switch:
  driver: keysight-34970
  resource: "TCPIP::127.0.0.1::5026::SOCKET"
  paths: {scaled: 111, direct: 112, application: 113}
  alpha: 0.5
dut:
  driver: scpi-adc
  resource: "TCPIP::127.0.0.1::5027::SOCKET"
  adc: paper-13b
  serial: SIM-ROUGH
  max_input: 1.1 V
  hold: {alpha: 0.5}
simulation:
  chip:
    gain_error: 2.44 %
    dac_error: 15 LSB
    comparator_offset: 0.02
    noise: 1 LSB
    # Fast, so that a short run shows it; it stops there, so that a long run still has a working chip.
    ageing: {gain_error: 0.6 %, dac_error: 3 LSB, per: 1000 s, until: 1000 s}
  divider: {alpha: 0.505, offset: 8 LSB}
  hold: {alpha: 0.505, offset: 8 LSB}
  source: {harmonics: [-40 dBc, -40 dBc], frequency_error: 3 ppm}
