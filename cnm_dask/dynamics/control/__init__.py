"""CNMc: a record for an operating condition that lies between recorded ones. NumPy only."""
