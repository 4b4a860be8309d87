"""A database that is kept in step with a project's records. Private.

`run` has `changes` find what to fetch, with `server_clock` saying since when. The records wait in
`staging`, and only then does `tables` write them, so readers never wait for the server. All of that
is one transaction of `connection`.

`layout` names the tables, `shapes` makes and alters them, and `inventory` tells what that cost the
user. `state` is what the database remembers, `about` fills the tables that explain the others, and
`version_1` brings an older database up to date.
"""
