"""Files and frames in: bytes -> a grid of cells -> numbered rows -> pieces. Private."""
