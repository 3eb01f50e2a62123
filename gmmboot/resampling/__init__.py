"""Units and draws, the bootstrap methods, and the chunked runner."""
