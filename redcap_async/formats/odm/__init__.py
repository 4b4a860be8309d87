"""CDISC ODM, in and out. Private; does no I/O.

in    xml -> walker (items), rows (REDCap's rows), subjects or metadata
out   items -> grids (tables); rows -> writer
"""
