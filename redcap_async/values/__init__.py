"""What a cell means. Private; does no I/O.

a row in    normalise (with headers, cell_text, spelling, labels) -> a chunk of text
            -> validator (with keys, duplicates, and value_checks: rules, numbers, dates)
            ids and sameness judge a cell against what the project holds
a row out   types says what each column becomes in a table
"""
