"""A database that is kept in step with a project's records. Private.

`run` asks `server_clock` since when to look, exports what changed, and has `tables` write it. All
of that is one transaction of `connection`. `layout` names the tables, `shapes` makes and alters
them, and `state` is what the database remembers between runs.
"""
