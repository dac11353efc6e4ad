# The paper's conditions, simulated: no noise, no drift, a pure sine, and α exactly 0.5.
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
  serial: SIM-PAPER
  max_input: 1.1 V
  hold: {alpha: 0.5}
simulation:
  chip: {gain_error: 2.44 %, dac_error: 15 LSB}
