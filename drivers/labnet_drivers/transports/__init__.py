"""The wires to instruments: serial, VISA and SCPI."""
