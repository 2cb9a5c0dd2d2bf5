"""The sparse engine: only blocked cars cost anything."""
