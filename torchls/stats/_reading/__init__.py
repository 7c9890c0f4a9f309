"""Tensors, arrays and data frames in; checked float64 tensors and column names out."""
