"""Stand-alone source code. `contents` says what it holds, and each language has a module."""
