"""The purpose-built sampler of the hierarchical model. Arrays in, arrays out. Private."""
