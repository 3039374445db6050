"""Cutting text into terms, compiled. Stored models depend on every hash here.

Each helper adds the terms of the cell from `start` to `stop` to `found`, of which `n` are in use, and returns the new
`n`.
"""

from __future__ import annotations

import numpy as np

from sspch_dist.core.compiling import compiled, helper
from sspch_dist.method.text.characters import DIGIT, LETTER, PUNCTUATION, SPACE, UNSPACED
from sspch_dist.method.text.kinds import HASH_BITS, LETTERS, N_TERMS, NUMBERS, SERIALS, WORDS

EMPTY, PRIME, MIXER = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3), np.uint64(0x9E3779B97F4A7C15)
BLANK, POINT, MINUS, ZERO = map(ord, " .-0")
CURRENCIES = tuple(map(ord, "$€£¥₹"))
SCALES = 5  # a number falls in two bins at each. The widest spans a factor of e², and each next a quarter of that
SERIAL_DIGITS = 5  # a whole number of so many may be a product's or a place's code
MOST_DIGITS = 18
MOST_FOR_A_CHARACTER, MOST_FOR_A_NUMBER = 5, 2 * SCALES + 1


@helper
def _followed(state: np.uint64, point: int) -> np.uint64:
    return (state ^ np.uint64(point)) * PRIME


@helper
def _term(state: np.uint64, kind: int) -> np.int64:
    mixed = (state ^ (state >> np.uint64(29))) * MIXER
    return 4 * np.int64(mixed >> np.uint64(64 - HASH_BITS)) + kind


@helper
def _words(points: np.ndarray, classes: np.ndarray, start: int, stop: int, found: np.ndarray, n: int) -> int:
    """Where a script has no spaces, each character and each two count as a word."""
    state = EMPTY
    for i in range(start, stop):
        is_last = i + 1 == stop
        if classes[i] == UNSPACED:
            found[n] = _term(_followed(EMPTY, points[i]), WORDS)
            n += 1
            if not is_last and classes[i + 1] == UNSPACED:
                found[n] = _term(_followed(_followed(EMPTY, points[i]), points[i + 1]), WORDS)
                n += 1
        elif classes[i] >= LETTER:
            state = _followed(state, points[i])
            if is_last or (classes[i + 1] != LETTER and classes[i + 1] != DIGIT):
                found[n], state = _term(state, WORDS), EMPTY
                n += 1
    return n


@helper
def _serials(bases: np.ndarray, classes: np.ndarray, start: int, stop: int, found: np.ndarray, n: int) -> int:
    """Words with a digit. Punctuation is passed over, so that KX-12 is KX12."""
    state, has_digit = EMPTY, False
    for i in range(start, stop + 1):
        if i == stop or classes[i] == SPACE or classes[i] == UNSPACED:
            if has_digit:
                found[n] = _term(state, SERIALS)
                n += 1
            state, has_digit = EMPTY, False
        elif classes[i] != PUNCTUATION:
            state, has_digit = _followed(state, bases[i]), has_digit or classes[i] == DIGIT
    return n


@helper
def _letters(bases: np.ndarray, classes: np.ndarray, start: int, stop: int, found: np.ndarray, n: int) -> int:
    """Each three and each four characters in a row, without punctuation and with single spaces."""
    first, second, third = np.int64(0), np.int64(0), np.int64(BLANK)
    for i in range(start, stop + 1):
        last = np.int64(BLANK) if i == stop or classes[i] == SPACE else np.int64(bases[i])
        if (i < stop and classes[i] == PUNCTUATION) or last == third == BLANK:
            continue
        state = _followed(_followed(_followed(EMPTY, last), third), second)
        if second:
            found[n] = _term(state, LETTERS)
            n += 1
        if first:
            found[n] = _term(_followed(state, first), LETTERS)
            n += 1
        first, second, third = second, third, last
    return n


@helper
def _number(bases: np.ndarray, classes: np.ndarray, start: int, stop: int) -> tuple[float, int]:
    """The value of a cell that is one number, or else NaN; and how many digits it has, if it is whole."""
    digits, n_digits, n_whole, sign = np.int64(0), 0, -1, 1
    for i in range(start, stop):
        if classes[i] == DIGIT and n_digits < MOST_DIGITS:
            digits, n_digits = 10 * digits + np.int64(bases[i]) - ZERO, n_digits + 1
        elif bases[i] == POINT and n_whole < 0:
            n_whole = n_digits
        elif bases[i] == MINUS and i == start:
            sign = -1
        elif np.int64(bases[i]) not in CURRENCIES and (classes[i] != SPACE or (n_digits > 0 and i + 2 < stop)):
            return np.nan, 0
    if n_whole < 0:
        return float(sign * digits) if n_digits else np.nan, n_digits
    return sign * digits / 10.0 ** (n_digits - n_whole) if n_digits else np.nan, 0


@helper
def _bins(number: float, salt: np.uint64, found: np.ndarray, n: int) -> int:
    """Two numbers share the more of these, the nearer their ratio is to 1."""
    state = _followed(EMPTY + salt, int(np.sign(number)) + 1)
    place = np.log(abs(number)) / 2 if number else 0.0
    for scale in range(SCALES if number else 0):
        for shift in range(2):
            step = np.int64(np.floor(place * 4.0**scale + shift / 2)) + 2**20
            found[n] = _term(_followed(_followed(state, 2 * scale + shift), step), NUMBERS)
            n += 1
    return n


@helper
def _exactly(number: float, found: np.ndarray, n: int) -> int:
    found[n] = _term(_followed(EMPTY, np.float64(number).view(np.uint64)), WORDS)
    return n + 1


@compiled
def counted(
    points: np.ndarray, bases: np.ndarray, classes: np.ndarray, salts: np.ndarray, with_letters: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts of a CSR matrix: how often each cell has each term. A NUL stands before each cell."""
    found = np.empty(MOST_FOR_A_CHARACTER * len(points) + MOST_FOR_A_NUMBER * len(salts), np.int32)
    counts, starts = np.empty(len(found), np.float32), np.zeros(len(salts) + 1, np.int32)
    places = np.zeros(N_TERMS, np.int32)  # one past where each term last stood
    stop = 0
    for cell in range(len(salts)):
        start = stop = stop + 1
        while stop < len(points) and points[stop]:
            stop += 1
        n = n_kept = np.int64(starts[cell])
        number, n_digits = _number(bases, classes, start, stop)
        if not np.isnan(number):
            n = _bins(number, salts[cell], found, n)
        if np.isnan(number) or n_digits:
            n = _words(points, classes, start, stop, found, n)
        else:
            n = _exactly(number, found, n)
        if with_letters and (np.isnan(number) or n_digits >= SERIAL_DIGITS):
            n = _serials(bases, classes, start, stop, found, n)
            n = _letters(bases, classes, start, stop, found, n)
        for i in range(n_kept, n):
            term = found[i]
            if places[term] > starts[cell]:
                counts[places[term] - 1] += 1
            else:
                found[n_kept], counts[n_kept] = term, 1
                places[term] = n_kept = n_kept + 1
        starts[cell + 1] = n_kept
    return counts[: starts[-1]], found[: starts[-1]].copy(), starts
