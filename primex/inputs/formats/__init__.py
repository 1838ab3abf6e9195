"""Logs that are not tables of text. Each format is a source of records, read by a library of the extra."""
