"""The numerical methods behind node limits. All is NumPy, in float64, on the CPU."""
