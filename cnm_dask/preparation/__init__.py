"""What a user may do with a source before any fit: inspect it, or convert it to Zarr."""
