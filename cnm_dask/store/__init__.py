"""What a fit has learned (`run.Run`), and how it is written to Zarr, read back and exported."""
