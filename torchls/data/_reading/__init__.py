"""The readers behind `read_ratings`. They import pyarrow, so they load when a file is first read.

A source (`sources`) is cut into blocks of clean text (`text`). Its format's module turns each
block into a task, which splits it into cells (`splitting`) and converts them (`chunks`). Threads
run the tasks, and `collect` joins their results in file order. Splitting has three ways with one
result: the native scanner (`scanning`), pyarrow's CSV parser, and a slow way for odd lines.
"""
