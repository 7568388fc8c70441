"""The spectrum of one independent component: in closed form for two families, else numeric."""
