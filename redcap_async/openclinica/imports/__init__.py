"""Importing clinical data. All of it is checked before any of it is sent.

`clinical` has the method. The source goes to `staging`, and `identity` says which of its names are
one participant. Each participant's data becomes one element (`item_trees`, if it came as items),
which is mended by `import_form` and given its `places`. `documents` writes those out, and
`sending` submits them in jobs of a size that the server takes.
"""
