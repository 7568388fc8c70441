"""Normal ordering, bras and kets. Knows no model."""
