"""The figures of `plot`. Each draws on the axes that it is given, so none imports pyplot."""
