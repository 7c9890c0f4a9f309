"""The prepared file: ratings on disk, ready to be mapped or streamed."""
