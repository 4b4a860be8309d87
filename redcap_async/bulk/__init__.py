"""What imports and exports share. Private.

    the design    design_reading asks -> design_memory keeps each reply for a minute
    a small call  merging lines it up with others -> one request
    a bulk job    scheduler runs its batches, sized by size_limit -> progress counts them
                  -> streams hands over the rows

`tracing` puts a span around each public method.
"""
