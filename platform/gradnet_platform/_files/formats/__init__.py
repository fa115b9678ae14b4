"""Telling a file's format, and a reader for each one that is not a plain table."""
