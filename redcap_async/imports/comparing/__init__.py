"""Holding rows against what is stored. Private.

One `comparison` serves `only_changed` before sending, `preview` in place of sending, and
`read_back` after sending.
"""
