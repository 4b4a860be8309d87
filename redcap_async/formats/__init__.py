"""Parsers and writers for CSV, JSON and XML. Private; does no I/O.

    bytes -> text -> csv, json, xml or odm, each a `Parser` of `base` -> rows

`columns` holds text in Arrow. `cells` and `number_formats` say what a spreadsheet shows.
"""
