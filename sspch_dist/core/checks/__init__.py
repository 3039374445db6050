"""The arithmetic of checking data: unusual rows, and pairs that do not belong together."""
