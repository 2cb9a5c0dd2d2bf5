"""What the two CUDA backends share: all of their host code but the calls to their libraries."""
