"""The fourth stage: gradient steps from the closed form towards codes that rank well."""
