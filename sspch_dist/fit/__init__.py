"""The stages of a fit, and updating and resuming one."""
