"""Parsers and writers for CSV, JSON and XML. Private; does no I/O.

    bytes -> text -> csv, json or xml, each a `Parser` of `base` -> rows
    xml -> odm (items), odm_rows (REDCap's rows), odm_subjects or odm_metadata
    items -> odm_grids (tables); rows -> odm_writer

`columns` holds text in Arrow. `cells` and `number_formats` say what a spreadsheet shows.
"""
