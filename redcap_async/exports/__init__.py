"""Records out. Private.

    selection        what was asked for; export_requests turns it into calls
    id_listing       which records there are, and how many rows each has
    id_batches       cuts that list into batches
    batch_fetching   fetches each; export_recovery says what follows a failure
    export_account   holds what arrived against what was listed and asked for
    destinations     delivers to a list, a stream, a file or a table

`export_run` joins these. Where ids cannot be used, `unbatched_fetching` makes one request.
`small_reads` serves a few named records with no list, and hands over to these at any doubt.
"""
