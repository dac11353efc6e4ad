# The demo's bench, simulated: the cheap generator and divider of `rough`, and a chip with the errors of real silicon.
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
  serial: SIM-REAL
  max_input: 1.1 V
  hold: {alpha: 0.5}
simulation:
  chip:
    gain_error: 2.44 %
    dac_error: 15 LSB
    comparator_offset: 0.02
    noise: 1 LSB
    # Each stage draws these within ±30 %.
    compression: 2 %              # of an amplifier's gain, lost at an output of ±1
    front_end: [3.0e-4, -1.0e-3]  # a₂ and a₃ of x + a₂x² + a₃x³
    memory: 0.3 %                 # of each residue outlives its clock
    kick_back: 0.1 %              # of the first stage's last decision returns to the input
    sag: 0.2 %                    # of the first stage's gain, lost when its DAC gives ±1
    # Fast, so that a short run shows it; it stops there, so that a long run still has a working chip.
    ageing: {gain_error: 0.6 %, dac_error: 3 LSB, compression: 30 %, per: 1000 s, until: 1000 s}
  divider: {alpha: 0.505, offset: 8 LSB}
  hold: {alpha: 0.505, offset: 8 LSB}
  source: {harmonics: [-40 dBc, -40 dBc], frequency_error: 3 ppm}
