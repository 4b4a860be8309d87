"""One request. Private.

    api encodes a call (body) -> the gate gives it a turn (slots, rate_limit) -> pool sends it
    -> reply reads the answer -> judging gives a verdict on a failure -> retry sends it again

`channel` joins these. Nothing here knows of designs, records or batches.
"""
