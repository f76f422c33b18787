"""Text tables, from bytes to cells."""
