"""One reader for each format. A path goes in, and a lazy Dataset comes out."""
