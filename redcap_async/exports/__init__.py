"""Records out. Private.

    plan           lists the ids, and chooses how to fetch them: batched, or single
    fetcher        fetches one batch; recovery says what follows a failure
    account        holds what arrived against what was listed
    export         gives out pages that all have the same columns
    destinations   delivers them to a list, a stream, a file or a table

`selection` is what was asked for, and `requests` turns it into calls. `small_reads` serves a few
named records with no list, and hands over to the rest whenever it is unsure.
"""
