"""The readers. All but `functions` import pyarrow, so they load when a file is first read.

A source is cut into blocks of clean `text`. Its module in `formats` makes a task of each, which
converts its cells (`chunks`). Threads run the tasks, and `collect` joins the results in file order.
"""
