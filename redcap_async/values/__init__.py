"""What a cell means. Private; does no I/O.

a row in    normalise (with headers, cell_text, spelling, labels) -> a chunk of text
            -> validator (with rules, dates, keys, duplicates)
a row out   types says what each column becomes in a table
"""
