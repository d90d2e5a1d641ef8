"""Models that are the least of many plain ones: one for each choice of pieces, of a support or of a rank."""
