"""Whatever a user passes as data, read as typed columns. Nothing here knows of a model.

`open_table` (sheet.py) makes a `Source` of raw cells, from a data frame (frames.py) or a file
(files.py, which chooses among a module for each format). When a column is asked for, interpret.py
decides its kind, and numbers.py, times.py or categories.py reads it as a `Column`.

Text that could mean two things is never guessed at silently: it is refused, or read with a warning.
"""
