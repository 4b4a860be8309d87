"""Going on where an earlier run stopped. Private.

`checkpoint` says what is noted in the `journal`, and `readers` find the noted rows in the source
again, by their `row_hashes`. The files of `version_1` read what the first release wrote.
"""
