"""Users' files and data frames. Private.

in   readers: a path or a frame -> numbered rows, or columns of text
out  writers: rows or columns -> a sink for the format -> a file that appears when whole
"""
