"""What all stages share: paths, disk and memory, time stamps, and boxes of arrays."""
