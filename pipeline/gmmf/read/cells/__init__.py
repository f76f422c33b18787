"""Converting a column's cells to numbers and times, in the same way whatever format they came from."""
