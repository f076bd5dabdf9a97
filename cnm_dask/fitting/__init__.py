"""The steps of a fit. Settings and a source go in, and a `Run` comes out."""
