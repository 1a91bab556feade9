"""The laboratory behind `quantum.fit`: measurements, priors, a sampler and checks. Private."""
