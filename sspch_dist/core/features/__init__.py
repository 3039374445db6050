"""From raw rows to features: warps, kernels, and the plan that fixes them."""
