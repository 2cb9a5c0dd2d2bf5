"""What is kept of an ensemble, and the means that follow from it."""
