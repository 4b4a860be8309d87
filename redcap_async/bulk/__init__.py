"""What every bulk job needs, whatever it moves. Private.

scheduler    runs batches concurrently, and hands over their results in order
size_limit   learns how big a batch may be
progress     counts for the user's callback
streams      hands items to the user's `async for`
tracing      puts a span around each public method
"""
