# pyvisa-sim: a Keysight 11713C. Its identity is a guess; its relays come from labcal.sim.twins.
spec: "1.1"
devices:
  keysight-11713:
    eom:
      TCPIP SOCKET: {q: "\n", r: "\n"}
    error:
      error_queue:
        - {q: "SYST:ERR?", default: '+0,"No error"', command_error: '-113,"Undefined header"'}
    dialogues:
      - {q: "*IDN?", r: "Agilent Technologies,11713C,SIMULATED,1.0"}
      - {q: "*CLS"}
      - {q: "*RST"}
      - {q: "*OPC?", r: "1"}
    properties:
      close:  # the channel list of the latest command
        default: none
        setter: {q: "ROUT:CLOS (@{})"}
      open:
        default: none
        setter: {q: "ROUT:OPEN (@{})"}
resources:
  TCPIP::127.0.0.1::5025::SOCKET: {device: keysight-11713}
