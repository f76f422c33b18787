"""Telling a file's format, and a small adapter from each further one to a table."""
