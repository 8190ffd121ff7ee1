import numpy as np

from parsmenkf.kernels.streams import BLOCK_ROWS, Streams
from tests.support.reference import assert_close


def test_that_a_draw_depends_on_its_key_and_not_on_how_it_is_asked_for():
    whole = Streams(1, 2).normal("a", range(3), slice(0, 3 * BLOCK_ROWS))
    rows = slice(BLOCK_ROWS - 5, 2 * BLOCK_ROWS + 9)
    assert (Streams(1, 2).normal("a", range(1, 3), rows) == whole[1:, rows]).all()
    others = [
        Streams(*key).normal(purpose, range(1), slice(0, BLOCK_ROWS))
        for *key, purpose in [(2, 2, "a"), (1, 3, "a"), (1, 2, "b")]
    ]
    blocks = np.vstack([whole.reshape(9, BLOCK_ROWS), *others])
    assert_close(np.cov(blocks), np.eye(12), 5 * np.sqrt(2 / BLOCK_ROWS))
