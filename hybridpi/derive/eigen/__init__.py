"""The routes to the principal eigenpair of one independent component."""
