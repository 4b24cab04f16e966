"""Slow, pure steps that many tests would repeat on the same pixels."""

import hashlib

import numpy as np


def remembered(function, results):
    """`function`, which gives an array, run only on arguments that `results` has not yet seen."""

    def key(value):
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, hashlib.sha1(value.tobytes()).digest()
        return value

    def recall(*arguments):
        call = function, *map(key, arguments)
        if call not in results:
            results[call] = function(*arguments)
        return results[call].copy()

    return recall
