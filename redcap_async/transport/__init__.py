"""One request. Private.

api encodes a call (body) -> channel waits for one of the slots and for the rate_limit
-> pool sends it -> reply reads the answer -> failures says what it means
-> retry sends it again, or a bulk job gets an attempt_failure and decides for itself
"""
