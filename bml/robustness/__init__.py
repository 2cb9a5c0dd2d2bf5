"""The study of how robust free flow is, which is the question that the paper ends on."""
