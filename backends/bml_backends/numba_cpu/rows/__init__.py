"""The row engine, for rectangles and noise: each lane of a vector holds a band of rows."""
