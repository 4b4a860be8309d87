"""From a source to checked, encoded rows. Private.

A `reader` decides how often the source is read. `intake` checks each chunk, which comes from
`rows` or, for a tidy table, from `columns`.
"""
