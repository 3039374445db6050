"""A term is a hash, whose two lowest bits say of which kind it is."""

WORDS, LETTERS, SERIALS, NUMBERS = KINDS = range(4)
HASH_BITS = 20
N_TERMS = len(KINDS) << HASH_BITS
