"""A 500 MB attachment, made as it is needed."""

import random

BLOCK = 10**6
ATTACHMENT_SIZE = 500 * BLOCK


def attachment_blocks():
    noise = random.Random(0).randbytes(BLOCK - 8)
    return (index.to_bytes(8) + noise for index in range(ATTACHMENT_SIZE // BLOCK))
