"""Campaigns: many trials of one problem on Ray Tune, recorded by the driver alone."""
