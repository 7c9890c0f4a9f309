"""From what users have (arrays, frames, matrices, cells of text) to the columns of ratings."""
