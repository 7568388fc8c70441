"""One module for each derivation, and the mechanisms that they share."""
