"""From bytes to cells: by the native scanner, by pyarrow, or slowly for odd lines."""
