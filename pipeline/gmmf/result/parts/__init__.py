"""A result as a folder of files that never change. docs/parts.md describes the format."""
