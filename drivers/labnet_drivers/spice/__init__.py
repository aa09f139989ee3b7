"""The `spice` driver: a netlist in ngspice stands in for the rig and the network."""
