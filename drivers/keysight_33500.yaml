# pyvisa-sim: channel 1 of a Keysight 33522B.
spec: "1.1"
devices:
  keysight-33500:
    eom:
      TCPIP SOCKET: {q: "\n", r: "\n"}
    error:
      error_queue:
        - {q: "SYST:ERR?", default: '+0,"No error"', command_error: '-113,"Undefined header"'}
    dialogues:
      - {q: "*IDN?", r: "Agilent Technologies,33522B,SIMULATED,5.00"}
      - {q: "*CLS"}
      - {q: "*RST"}
      - {q: "*OPC?", r: "1"}
    properties:
      output:
        default: "0"
        getter: {q: "OUTP1?", r: "{}"}
        setter: {q: "OUTP1 {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      load:
        default: 50
        getter: {q: "OUTP1:LOAD?", r: "{:+.15E}"}
        setter: {q: "OUTP1:LOAD {}"}
        specs: {type: float, min: 1}
      unit:
        default: VPP
        getter: {q: "SOUR1:VOLT:UNIT?", r: "{}"}
        setter: {q: "SOUR1:VOLT:UNIT {}"}
        specs: {type: str, valid: [VPP, VRMS, DBM]}
      shape:
        default: SIN
        getter: {q: "SOUR1:FUNC?", r: "{}"}
        setter: {q: "SOUR1:FUNC {}"}
        specs: {type: str, valid: [SIN, SQU, RAMP, DC]}
      frequency:
        default: 1000
        getter: {q: "SOUR1:FREQ?", r: "{:+.15E}"}
        setter: {q: "SOUR1:FREQ {}"}
        specs: {type: float, min: 0.000001, max: 30000000}
      amplitude:
        default: 0.1
        getter: {q: "SOUR1:VOLT?", r: "{:+.15E}"}
        setter: {q: "SOUR1:VOLT {}"}
        specs: {type: float, min: 0.001, max: 20}
      offset:
        default: 0
        getter: {q: "SOUR1:VOLT:OFFS?", r: "{:+.15E}"}
        setter: {q: "SOUR1:VOLT:OFFS {}"}
        specs: {type: float, min: -10, max: 10}
      burst:
        default: "0"
        getter: {q: "SOUR1:BURS:STAT?", r: "{}"}
        setter: {q: "SOUR1:BURS:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      sweep:
        default: "0"
        getter: {q: "SOUR1:SWE:STAT?", r: "{}"}
        setter: {q: "SOUR1:SWE:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      modulation_am:
        default: "0"
        getter: {q: "SOUR1:AM:STAT?", r: "{}"}
        setter: {q: "SOUR1:AM:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      modulation_fm:
        default: "0"
        getter: {q: "SOUR1:FM:STAT?", r: "{}"}
        setter: {q: "SOUR1:FM:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      modulation_pm:
        default: "0"
        getter: {q: "SOUR1:PM:STAT?", r: "{}"}
        setter: {q: "SOUR1:PM:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      modulation_fsk:
        default: "0"
        getter: {q: "SOUR1:FSK:STAT?", r: "{}"}
        setter: {q: "SOUR1:FSK:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      modulation_bpsk:
        default: "0"
        getter: {q: "SOUR1:BPSK:STAT?", r: "{}"}
        setter: {q: "SOUR1:BPSK:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
      modulation_sum:
        default: "0"
        getter: {q: "SOUR1:SUM:STAT?", r: "{}"}
        setter: {q: "SOUR1:SUM:STAT {}"}
        specs: {type: str, valid: ["0", "1", "ON", "OFF"]}
resources:
  TCPIP::127.0.0.1::5025::SOCKET: {device: keysight-33500}
