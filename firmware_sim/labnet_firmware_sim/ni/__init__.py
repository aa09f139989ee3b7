"""An NI data acquisition card, behind the gRPC service that the `nidaqmx` package can use."""
