"""Records in. Private.

    assembly   reads the options, once, and puts a job together from parts
    loop       moves rows from a reader to a stage
    ledger     holds every row's state, and tells the witnesses of each change
    run        runs the job; report says how it ended

The parts are in `reading`, `sending`, `resuming` and `comparing`. docs/architecture.md draws them.
"""
