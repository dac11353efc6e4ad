# The rough bench, simulated, with a thermometer and a chip that ages and follows the day's temperature.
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
  serial: SIM-AGEING
  max_input: 1.1 V
  hold: {alpha: 0.5}
thermometer: {driver: keysight-34970, resource: "TCPIP::127.0.0.1::5026::SOCKET", channel: 201}
simulation:
  chip:
    gain_error: 2.44 %
    dac_error: 15 LSB
    comparator_offset: 0.02
    noise: 1 LSB
    ageing: {gain_error: 0.6 %, dac_error: 3 LSB, per: 90 d}
    per_kelvin: {gain_error: 0.03 %, dac_error: 0.15 LSB}
  temperature: {mean: 25 °C, swing: 4 °C, period: 1 d}
  divider: {alpha: 0.505, offset: 8 LSB}
  hold: {alpha: 0.505, offset: 8 LSB}
  source: {harmonics: [-40 dBc, -40 dBc], frequency_error: 3 ppm}
