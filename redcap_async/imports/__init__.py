"""Records in. Private.

    intake          reads the source, checks it, and makes sure that it reads the same again
    row_encoding    encodes the rows, and row_batches cuts them into batches
    batch_sending   sends each batch; import_recovery says what follows a failure
    import_account  holds every row's state, and gives the report

`import_start` reads the design, and `import_run` joins these. `write_order` keeps several imports
apart, and `checkpoint` carries the account from one run to the next.
"""
