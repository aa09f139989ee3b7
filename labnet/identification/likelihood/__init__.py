"""How likely the samples are under a model: the samples, the sensors and the noise."""
