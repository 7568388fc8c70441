"""The appendix, code for other languages, and figures."""
