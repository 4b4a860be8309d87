"""How many batches some work takes, where each request has a cost of its own."""


def batches_for(*, needed: int, worthwhile: int, made: int, workers: int) -> int:
    """Return into how many even batches to cut what is left of a job.

    The limits on size ask for `needed`, and more than `worthwhile` would be too small to repay a
    request. Between the two, it fills the last round, so that all workers end together. `made`
    counts the batches that went before.
    """
    idle_workers = -(made + needed) % workers
    return max(1, needed, min(needed + idle_workers, worthwhile))
