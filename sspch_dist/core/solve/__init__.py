"""The closed form: the scan's sums, Algorithm 1, CCA, ITQ, the baselines, and the choice of settings."""
