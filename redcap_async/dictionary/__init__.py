"""What a project's design says of a row. Private; does no I/O.

    the design  fields (the dictionary, by column) and design (events and repeats)
    a row in    normalise (with headers, cell_text, values, labels) -> a chunk of text
                -> validator (with rules, dates, keys, duplicates)
    a row out   types says what each column becomes in a table

`logic` checks filter_logic, with the grammar in `logic_syntax`.
"""
