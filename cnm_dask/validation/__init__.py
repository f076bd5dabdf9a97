"""A record and a model's paths go in. Measures, a verdict and a choice of settings come out."""
