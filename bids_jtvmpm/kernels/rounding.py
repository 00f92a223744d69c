"""Round float32 values in place to fewer bits of mantissa, working on their bit patterns.

Zeros are not written, so that the air around a head still takes no memory.
"""

import numpy as np

from .compilation import device, kernel

_MANTISSA_BITS = 23
_EXPONENT = 0xFF  # the mask of its bits, and their value for infinity


@device
def _exponent(pattern: np.uint32) -> np.int64:
    return (np.int64(pattern) >> _MANTISSA_BITS) & _EXPONENT


@kernel
def _round(
    values: np.ndarray, signals: np.ndarray, errors: np.ndarray, fewest: int, most: int
) -> None:
    for k in range(len(values)):
        if 0 < _exponent(values[k]) < _EXPONENT - 1:  # the largest might carry into infinity
            # The exponents tell the ratio of signal to error within a factor of two.
            bits = min(max(_exponent(signals[k]) - _exponent(errors[k]) + 2, fewest), most)
            step = 1 << (_MANTISSA_BITS - bits)
            values[k] = (np.int64(values[k]) + step // 2) & -step


def round_to_noise(
    values: np.ndarray, signals: np.ndarray, errors: np.ndarray, fewest: int, most: int
) -> None:
    """Round so that a step, against its value, is at most half of an error against its signal.

    All three are contiguous float32 arrays of one shape. Each value keeps from the ``fewest`` to
    the ``most`` bits.
    """
    arrays = values, signals, errors
    if not all(
        a.shape == values.shape and a.dtype == np.float32 and a.flags.c_contiguous for a in arrays
    ):
        raise ValueError("the arrays must be contiguous, of float32, and of one shape")
    _round(*(array.reshape(-1).view(np.uint32) for array in arrays), fewest, most)


def round_to_bits(values: np.ndarray, bits: int) -> None:
    """Round each value of a contiguous float32 array to so many bits."""
    round_to_noise(values, values, values, bits, bits)
