"""From a source to checked, encoded rows. Private.

A `reader` decides how often the source is read. `intake` gets it as `chunks` or, for a tidy table,
as `columns`, and gives each chunk to `checks`. A stream comes through a `relay`.
"""
