# pyvisa-sim: a 34970A with a 34905A in slot 100, a 34901A in slot 200 and a 34903A in slot 300.
# A relay's effect on its neighbours and the replies that depend on it come from labcal.sim.twins.
spec: "1.1"
devices:
  keysight-34970:
    eom:
      TCPIP SOCKET: {q: "\n", r: "\n"}
    error:
      error_queue:
        - {q: "SYST:ERR?", default: '+0,"No error"', command_error: '-113,"Undefined header"'}
    dialogues:
      - {q: "*IDN?", r: "HEWLETT-PACKARD,34970A,0,13-2-2"}
      - {q: "*CLS"}
      - {q: "*RST"}
      - {q: "*OPC?", r: "+1"}
      - {q: "ROUT:DONE?", r: "1"}
      - {q: "SYST:CTYP? 100", r: "HEWLETT-PACKARD,34905A,0,1.0"}
      - {q: "SYST:CTYP? 200", r: "HEWLETT-PACKARD,34901A,0,1.0"}
      - {q: "SYST:CTYP? 300", r: "HEWLETT-PACKARD,34903A,0,1.0"}
    properties:
      close:  # the channel list of the latest command
        default: none
        setter: {q: "ROUT:CLOS (@{})"}
      open:
        default: none
        setter: {q: "ROUT:OPEN (@{})"}
      temperature:
        default: 25
        getter: {q: "MEAS:TEMP?", r: "{:+.8E}"}
        specs: {type: float}
resources:
  TCPIP::127.0.0.1::5025::SOCKET: {device: keysight-34970}
