"""A module for each format, and `sniffing` and `layout`, which make sense of delimited text."""
